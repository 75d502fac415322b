package ecash_test

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/ecash"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/payment"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var mintKeys = sync.OnceValue(func() (keys [2]*rsa.PrivateKey) {
	for i := range keys {
		keys[i], _ = rsa.GenerateKey(rand.Reader, 2048) // NewMint refuses nil
	}
	return keys
})

func newMint(tb testing.TB, i int) *ecash.Mint {
	mint, err := ecash.NewMint(ecash.MintConfig{Key: mintKeys()[i]})
	require.NoError(tb, err)
	return mint
}

func withdraw(tb testing.TB, mint *ecash.Mint) *ecash.Token {
	request, err := ecash.NewRequest(mint.PublicKey())
	require.NoError(tb, err)
	answer, err := mint.Sign(request.Blinded())
	require.NoError(tb, err)
	_, err = request.Unblind(append([]byte{answer[0] ^ 1}, answer[1:]...))
	require.ErrorIs(tb, err, pap.ErrPaymentInvalid)
	coin, err := request.Unblind(answer)
	require.NoError(tb, err)
	require.NotContains(tb, string(bytesOf(tb, coin)), string(answer[:16]), "the mint never sees the coin")
	return coin
}

func bytesOf(tb testing.TB, coin *ecash.Token) []byte {
	b, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(coin.Evidence(), "ecash:blind:v1:"))
	require.NoError(tb, err)
	return b
}

func newPayee(tb testing.TB, cfg ecash.PayeeConfig) *ecash.Payee {
	if cfg.Denominations == nil {
		cfg.Denominations = []ecash.Denomination{{Key: &mintKeys()[0].PublicKey, Value: 5}}
	}
	payee, err := ecash.NewPayee(cfg)
	require.NoError(tb, err)
	return payee
}

func TestCoinRedeemedBy100IsSpentOnce(t *testing.T) {
	payee, coin := newPayee(t, ecash.PayeeConfig{}), withdraw(t, newMint(t, 0))
	var spent, refused atomic.Int32
	var all sync.WaitGroup
	start := make(chan struct{})
	for range 100 {
		all.Go(func() {
			<-start
			if _, err := payee.Redeem(t.Context(), coin); err == nil {
				spent.Add(1)
			} else if errors.Is(err, pap.ErrDoubleSpend) {
				refused.Add(1)
			}
		})
	}
	close(start)
	all.Wait()
	require.EqualValues(t, 1, spent.Load())
	require.EqualValues(t, 99, refused.Load())
}

func TestForgeries(t *testing.T) {
	payee, coin := newPayee(t, ecash.PayeeConfig{}), withdraw(t, newMint(t, 0))
	b := bytesOf(t, coin)
	b[100] ^= 1
	forged, err := ecash.ParseToken([]byte("ecash:blind:v1:" + canon.Encode(b)))
	require.NoError(t, err)
	for _, bad := range []*ecash.Token{forged, withdraw(t, newMint(t, 1)), {}, nil} {
		_, err := payee.Redeem(t.Context(), bad)
		require.ErrorIs(t, err, pap.ErrPaymentInvalid)
	}
	_, err = payee.Redeem(t.Context(), coin)
	require.NoError(t, err, "a forgery did not burn its serial")
	_, err = payee.Redeem(t.Context(), forged)
	require.ErrorIs(t, err, pap.ErrDoubleSpend, "whatever its signature (section 13.1.4)")
}

func TestDenominationsInASession(t *testing.T) {
	now, store := time.Now(), payment.NewMemoryStore()
	small, large := newMint(t, 0), newMint(t, 1)
	payee := newPayee(t, ecash.PayeeConfig{Store: store, Now: func() time.Time { return now }, Denominations: []ecash.Denomination{
		{Key: small.PublicKey(), Value: 1}, {Key: large.PublicKey(), Value: 10, Expires: now.Add(time.Hour)},
	}})
	payments, err := payment.NewVerifier(payment.Config{
		Prices: map[string]uint64{paptest.Search: 10}, Backends: map[payment.Format]payment.Backend{payment.FormatEcash: payee}, Store: store,
	})
	require.NoError(t, err)
	r := paptest.Receiver(t, pap.ReceiverConfig{Payments: payments})
	spend := func(coin *ecash.Token) (*pap.Transaction, error) {
		req := paptest.Request()
		req.Payment = coin.Evidence()
		return paptest.Initiator(t, pap.InitiatorConfig{Chain: paptest.Chain(t, pap.Terms{PaymentProof: coin.Proof()})}).Run(t.Context(), r, req)
	}
	_, err = spend(withdraw(t, small))
	require.ErrorIs(t, err, pap.ErrPaymentInsufficient)

	coin := withdraw(t, large)
	tx, err := spend(coin)
	require.NoError(t, err)
	sum := sha256.Sum256(bytesOf(t, coin))
	require.Equal(t, base64.RawURLEncoding.EncodeToString(sum[:]), tx.Receipt.Receipt().PaymentCommitment, "SHA-256(serial, signature)")
	_, err = payee.Redeem(t.Context(), coin)
	require.ErrorIs(t, err, pap.ErrDoubleSpend, "both ways of spending share a record")

	now = now.Add(time.Hour)
	_, err = payee.Verify(withdraw(t, large))
	require.ErrorIs(t, err, pap.ErrPaymentInvalid)
}

func TestBadInput(t *testing.T) {
	mint := newMint(t, 0)
	for _, blinded := range [][]byte{nil, make([]byte, 255), make([]byte, 256), bytes.Repeat([]byte{0xff}, 256)} {
		_, err := mint.Sign(blinded)
		require.ErrorIs(t, err, pap.ErrMalformed)
	}
	weak, err := rsa.GenerateKey(rand.Reader, 1024)
	require.NoError(t, err)
	for _, key := range []*rsa.PrivateKey{nil, {}, weak} {
		_, err = ecash.NewMint(ecash.MintConfig{Key: key})
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	_, err = ecash.NewRequest(&weak.PublicKey)
	require.ErrorIs(t, err, pap.ErrConfig)
	for _, list := range [][]ecash.Denomination{nil, {{Value: 1}}, {{Key: mint.PublicKey()}}, {{Key: mint.PublicKey(), Value: 1}, {Key: mint.PublicKey(), Value: 2}}} {
		_, err = ecash.NewPayee(ecash.PayeeConfig{Denominations: list})
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	_, err = ecash.ParseToken([]byte("cashuAeyJ0"))
	require.ErrorIs(t, err, pap.ErrPaymentFormatUnsupported)
	for _, payload := range []string{"", "AAAA", strings.Repeat("A", 380), strings.Repeat("A", 2000), strings.Repeat("!", 384)} {
		_, err = ecash.ParseToken([]byte("ecash:blind:v1:" + payload))
		require.ErrorIs(t, err, pap.ErrPaymentInvalid)
	}
}

func TestWalletFilesAndLogs(t *testing.T) {
	mint := newMint(t, 0)
	coin := withdraw(t, mint)
	for _, file := range paptest.Saved(coin.Evidence()) {
		read, err := ecash.ParseToken(file)
		require.NoError(t, err)
		require.Equal(t, coin.Evidence(), read.Evidence())
	}
	require.Equal(t, "[redacted] [redacted] [redacted]", fmt.Sprintf("%+v %#v %v", coin, mint, ecash.MintConfig{}))
}

func FuzzParseToken(f *testing.F) {
	f.Add([]byte("ecash:blind:v1:" + strings.Repeat("A", 384)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if coin, err := ecash.ParseToken(data); err == nil {
			again, err := ecash.ParseToken([]byte(coin.Evidence()))
			require.NoError(t, err)
			require.Equal(t, coin.Proof(), again.Proof())
		}
	})
}
