package payment_test

import (
	"context"
	"crypto/sha256"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/payment"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const pay = "schema:PayAction"

// Preimages whose invoices settled for 5, for 4, and not at all.
var paid, underpaid, unpaid = [32]byte{5}, [32]byte{4}, [32]byte{9}

func lookup(_ context.Context, hash [32]byte) (uint64, error) {
	return map[[32]byte]uint64{sha256.Sum256(paid[:]): 5, sha256.Sum256(underpaid[:]): 4}[hash], nil
}

func proofOf(preimage [32]byte) *pap.PaymentProof {
	return payment.LightningProof(sha256.Sum256(preimage[:]))
}

func claimOf(preimage [32]byte) pap.PaymentClaim {
	return pap.PaymentClaim{Action: pay, Proof: proofOf(preimage), Evidence: payment.LightningEvidence(preimage)}
}

func newVerifier(tb testing.TB, cfg payment.Config) *payment.Verifier {
	if cfg.Prices = map[string]uint64{pay: 5}; cfg.Backends == nil {
		cfg.Backends = map[payment.Format]payment.Backend{payment.FormatLightning: payment.Lightning(lookup)}
	}
	v, err := payment.NewVerifier(cfg)
	require.NoError(tb, err)
	return v
}

func shop(t *testing.T) *pap.Receiver {
	return paptest.Receiver(t, pap.ReceiverConfig{Actions: []pap.Action{paptest.Echo(pay)}, Payments: newVerifier(t, payment.Config{})})
}

func buyer(t *testing.T, c pap.PaymentClaim) (*pap.Initiator, pap.Request) {
	chain := paptest.Chain(t, pap.Terms{Scope: paptest.Scope(pay), PaymentProof: c.Proof})
	return paptest.Initiator(t, pap.InitiatorConfig{Chain: chain}), pap.Request{Target: paptest.DID("agent"), Action: pay, Payment: c.Evidence}
}

func buy(t *testing.T, r *pap.Receiver, c pap.PaymentClaim) (*pap.Transaction, error) {
	i, req := buyer(t, c)
	return i.Run(t.Context(), r, req)
}

func TestConformance(t *testing.T) {
	asString := pap.PaymentClaim{Proof: &pap.PaymentProof{Text: payment.LightningEvidence(paid)}}
	t.Run("E-01_valid_proof_accepted", func(t *testing.T) {
		for _, c := range []pap.PaymentClaim{claimOf(paid), asString} {
			tx, err := buy(t, shop(t), c)
			require.NoError(t, err)
			require.NoError(t, tx.Receipt.CheckPayment(c.Proof))
			require.ErrorIs(t, tx.Receipt.CheckPayment(proofOf(unpaid)), pap.ErrReceipt)
			receipt, err := tx.Receipt.MarshalJSON()
			require.NoError(t, err)
			require.NotContains(t, string(receipt), canon.Encode(paid[:]))
		}
	})
	t.Run("E-02_unsupported_format_rejected", func(t *testing.T) {
		for _, proof := range []*pap.PaymentProof{{Text: "zk:receipt:v1:AAAA"}, {Text: "card:4111"}, {Type: "Ecash", Hash: proofOf(paid).Hash}, {Type: "Cheque", Hash: proofOf(paid).Hash}} {
			_, err := buy(t, shop(t), pap.PaymentClaim{Proof: proof})
			require.ErrorIs(t, err, pap.ErrPaymentFormatUnsupported)
		}
	})
	t.Run("E-03_double_spend_rejected", func(t *testing.T) {
		r := shop(t)
		_, err := buy(t, r, claimOf(paid))
		require.NoError(t, err)
		for _, c := range []pap.PaymentClaim{claimOf(paid), asString} {
			_, err = buy(t, r, c)
			require.ErrorIs(t, err, pap.ErrDoubleSpend)
		}
	})
}

func TestOnlyExecutionSpends(t *testing.T) {
	r := shop(t)
	i, req := buyer(t, claimOf(paid))
	var sessions [3]*pap.Session
	for n := range sessions {
		var err error
		sessions[n], err = i.Open(t.Context(), r, req)
		require.NoError(t, err)
		defer sessions[n].Close()
	}
	sessions[0].Close()
	_, err := sessions[1].Execute(t.Context())
	require.NoError(t, err)
	_, err = sessions[2].Execute(t.Context())
	require.ErrorIs(t, err, pap.ErrDoubleSpend)
}

func TestRefusalsSpendNothing(t *testing.T) {
	v, good := newVerifier(t, payment.Config{}), claimOf(paid)
	for name, c := range map[string]struct {
		proof    *pap.PaymentProof
		evidence string
		want     pap.Code
	}{
		"no proof":            {nil, good.Evidence, pap.ErrPaymentRequired},
		"no evidence":         {good.Proof, "", pap.ErrPaymentRequired},
		"another commitment":  {proofOf(unpaid), good.Evidence, pap.ErrPaymentInvalid},
		"short commitment":    {&pap.PaymentProof{Type: payment.TypeLightning, Hash: "AA"}, "", pap.ErrPaymentInvalid},
		"another format":      {good.Proof, "ecash:blind:v1:" + canon.Encode(paid[:]), pap.ErrPaymentInvalid},
		"string and evidence": {&pap.PaymentProof{Text: good.Evidence}, claimOf(unpaid).Evidence, pap.ErrPaymentInvalid},
		"cut preimage":        {good.Proof, good.Evidence[:40], pap.ErrPaymentInvalid},
		"unpaid":              {proofOf(unpaid), claimOf(unpaid).Evidence, pap.ErrPaymentInvalid},
		"underpaid":           {proofOf(underpaid), claimOf(underpaid).Evidence, pap.ErrPaymentInsufficient},
		"huge":                {good.Proof, good.Evidence + strings.Repeat("A", payment.MaxEvidenceSize), pap.ErrLimit},
	} {
		claim := pap.PaymentClaim{Action: pay, Proof: c.proof, Evidence: c.evidence}
		require.ErrorIs(t, v.CheckPayment(t.Context(), claim), c.want, name)
		err := v.RedeemPayment(t.Context(), claim)
		require.ErrorIs(t, err, c.want, name)
		require.NotContains(t, err.Error(), canon.Encode(paid[:])[:20], name)
	}
	require.NoError(t, v.RedeemPayment(t.Context(), pap.PaymentClaim{Action: paptest.Search}), "an unpriced action is free")
	require.NoError(t, v.RedeemPayment(t.Context(), good))
}

// vouchers is a private format whose payload is its own ID.
type vouchers struct{ expires time.Time }

func (b vouchers) VerifyPayment(_ context.Context, payload string) (payment.Payment, error) {
	if payload == "down" {
		return payment.Payment{}, io.ErrUnexpectedEOF
	}
	return payment.Payment{ID: []byte(payload), Amount: 5, Expires: b.expires}, nil
}

func TestPrivateFormatExpiryAndFullStore(t *testing.T) {
	now := time.Now()
	v := newVerifier(t, payment.Config{
		Backends: map[payment.Format]payment.Backend{"pap:payment:voucher:": vouchers{now.Add(time.Hour)}},
		Store:    &payment.MemoryStore{Capacity: 1}, Now: func() time.Time { return now },
	})
	redeem := func(id string) error {
		return v.RedeemPayment(t.Context(), pap.PaymentClaim{Action: pay, Proof: &pap.PaymentProof{Text: "pap:payment:voucher:" + id}})
	}
	require.ErrorIs(t, redeem(""), pap.ErrUnavailable, "a payment with no ID")
	require.NoError(t, redeem("a:1"))
	require.ErrorIs(t, redeem("b"), pap.ErrBusy)
	require.ErrorIs(t, redeem("a:1"), pap.ErrDoubleSpend, "a full store forgets nothing")
	require.ErrorIs(t, redeem("down"), pap.ErrUnavailable)
	now = now.Add(48 * time.Hour)
	require.ErrorIs(t, redeem("a:1"), pap.ErrPaymentInvalid, "its record may be gone, so it must have expired")
}

func TestConfig(t *testing.T) {
	for _, cfg := range []payment.Config{
		{},
		{Backends: map[payment.Format]payment.Backend{"card:": vouchers{}}},
		{Backends: map[payment.Format]payment.Backend{payment.FormatZK: nil}},
		{Backends: map[payment.Format]payment.Backend{payment.FormatZK: vouchers{}}, Prices: map[string]uint64{"SearchAction": 1}},
	} {
		_, err := payment.NewVerifier(cfg)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	v, err := payment.NewVerifier(payment.Config{Backends: map[payment.Format]payment.Backend{payment.FormatZK: vouchers{}}})
	require.NoError(t, err)
	require.ErrorIs(t, v.CheckPayment(t.Context(), pap.PaymentClaim{Action: pay}), pap.ErrPaymentRequired, "PayAction is never free")
}

func FuzzEvidence(f *testing.F) {
	v, good := newVerifier(f, payment.Config{}), claimOf(paid)
	f.Add(good.Evidence)
	f.Add("pap:payment:x:")
	f.Fuzz(func(t *testing.T, evidence string) {
		err := v.CheckPayment(t.Context(), pap.PaymentClaim{Action: pay, Proof: good.Proof, Evidence: evidence})
		require.Equal(t, evidence == good.Evidence, err == nil)
	})
}
