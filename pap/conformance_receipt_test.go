package pap_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

// searchReceipt is the receipt of appendix A.5, between Booker and Airline.
func searchReceipt() *pap.Receipt {
	return &pap.Receipt{
		SessionID: "s1", Action: fx.Search, Initiator: fx.Booker.DID, Receiver: fx.Airline.DID,
		DisclosedByReceiver: []string{"operator:search_executed"},
		Executed:            "schema:SearchAction executed", Returned: "schema:SearchResult returned", Timestamp: t0.Add(5 * time.Minute),
	}
}

func coSigned(t testing.TB, form pap.Form) *pap.Receipt {
	t.Helper()
	r := searchReceipt()
	require.NoError(t, r.Sign(fx.Booker, form))
	require.NoError(t, r.CoSign(fx.Airline))
	return r
}

func verifyReceipt(r *pap.Receipt) error {
	_, err := r.Verify()
	return err
}

func conformReceipts(t *testing.T) {
	t.Run("C-37_co_signed", func(t *testing.T) {
		form := fmt.Appendf(nil, `{"action":"schema:SearchAction","disclosed_by_initiator":[],"disclosed_by_receiver":["operator:search_executed"],`+
			`"executed":"schema:SearchAction executed","initiating_agent_did":"%s","receiving_agent_did":"%s",`+
			`"returned":"schema:SearchResult returned","session_id":"s1","timestamp":"2026-03-15T16:05:00+00:00"}`, fx.Booker.DID, fx.Airline.DID)
		r := coSigned(t, pap.FormDraft)
		require.Equal(t, []string{b64(ed25519.Sign(fx.Booker.PrivateKey, form)), b64(ed25519.Sign(fx.Airline.PrivateKey, form))}, r.Signatures)
		require.NoError(t, verifyReceipt(r))
		r.Signatures = append(r.Signatures, r.Signatures[0])
		fx.Broke(t, verifyReceipt(r), pap.ErrReceipt, "11.4")
		r.Signatures = r.Signatures[:1]
		fx.Broke(t, verifyReceipt(r), pap.ErrUnsigned, "11.4")
	})
	t.Run("C-38_references_not_values", func(t *testing.T) {
		tx, err := fx.Initiator(t).Run(t.Context(), fx.Receiver(t), fx.Booking())
		require.NoError(t, err)
		r := tx.Receipt.Receipt()
		require.Equal(t, []string{fx.Name, fx.Nationality}, r.DisclosedByInitiator) // appendix B.4
		require.Equal(t, []string{"operator:booking_confirmed"}, r.DisclosedByReceiver)
		require.NotContains(t, string(fx.JSON(t, r)), "Alice")

		for _, value := range []string{"Alice", "alice@example.com", "tel:+1-555-0100", "tel:5550100", "name: Alice", "https://a.example/alice", fx.Name + "=Alice"} {
			for _, put := range []func(*pap.Receipt){
				func(r *pap.Receipt) { r.DisclosedByInitiator = []string{value} },
				func(r *pap.Receipt) { r.DisclosedByReceiver = []string{value} },
				func(r *pap.Receipt) { r.Action = value },
			} {
				r := searchReceipt()
				put(r)
				err := r.Sign(fx.Booker, pap.FormDraft)
				fx.Broke(t, err, pap.ErrReceipt, "11.5")
				require.NotContains(t, err.Error(), value)
				_, err = pap.ParseReceipt(fx.JSON(t, r))
				fx.Broke(t, err, pap.ErrReceipt, "11.5")
			}
		}
	})
	t.Run("C-39_zero_disclosure_receipt", func(t *testing.T) {
		req := fx.Booking()
		req.Disclose = nil
		tx, err := fx.Initiator(t).Run(t.Context(), fx.Receiver(t), req)
		require.NoError(t, err)
		data := fx.JSON(t, tx.Receipt)
		require.Contains(t, string(data), `"disclosed_by_initiator":[]`)
		r, err := pap.ParseReceipt(data)
		require.NoError(t, err)
		require.NoError(t, verifyReceipt(r))
	})
	t.Run("C-40_wrong_key", func(t *testing.T) {
		for i := range 2 {
			r := coSigned(t, pap.FormDraft)
			r.Signatures[i] = r.Signatures[1-i]
			fx.Broke(t, verifyReceipt(r), pap.ErrSignature, "11.4")
		}
		r := searchReceipt()
		require.NoError(t, r.Sign(fx.Booker, pap.FormDraft))
		require.ErrorIs(t, r.CoSign(fx.Stranger), pap.ErrIssuer)
		r.Returned = "nothing"
		fx.Broke(t, r.CoSign(fx.Airline), pap.ErrSignature, "11.4")
		require.Len(t, r.Signatures, 1)
	})
}

func conformCredentials(t *testing.T) {
	t.Run("C-45_wrap_and_unwrap", func(t *testing.T) {
		c := fx.Chain(t, t0)
		var wrapped [][]byte
		for i, issuer := range []fx.Party{fx.Principal, fx.Orchestrator, fx.Planner} {
			vc, err := c[i].Credential(issuer)
			require.NoError(t, err)
			require.Contains(t, string(vc), `"type":["VerifiableCredential","PAPMandateCredential"]`)
			wrapped = append(wrapped, vc)
		}
		verified, err := verifier(t).VerifyCredentials(t.Context(), wrapped...)
		require.NoError(t, err)
		require.Equal(t, c, verified.Chain())
	})
	t.Run("C-46_unsigned_credential", func(t *testing.T) {
		vc, err := fx.Chain(t, t0)[0].Credential(fx.Principal)
		require.NoError(t, err)
		_, err = verifier(t).VerifyCredentials(t.Context(), bytes.Replace(vc, []byte("urn:uuid:"), []byte("urn:uuid:0"), 1))
		fx.Broke(t, err, pap.ErrSignature, "12.3")
		var members map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(vc, &members))
		delete(members, "proof")
		vc, _ = json.Marshal(members)
		_, err = verifier(t).VerifyCredentials(t.Context(), vc)
		fx.Broke(t, err, pap.ErrUnsigned, "12.3")
	})
}

func conformAttestations(t *testing.T) {
	t.Run("C-48_bilateral_attestation", func(t *testing.T) {
		r := coSigned(t, pap.FormDraft)
		for i, party := range []fx.Party{fx.Booker, fx.Airline} {
			require.NoError(t, r.Attest(party, pap.OutcomePartial, t0))
			verified, err := r.Verify()
			require.NoError(t, err)
			require.Equal(t, i == 1, verified.Bilateral())
		}
		fx.Broke(t, r.Attest(fx.Stranger, pap.OutcomeFailed, t0), pap.ErrAttestation, "11.6")
		r.Attestations[1].Outcome = pap.OutcomeFulfilled
		fx.Broke(t, verifyReceipt(r), pap.ErrSignature, "11.6")
		r.Attestations[1] = r.Attestations[0]
		fx.Broke(t, verifyReceipt(r), pap.ErrAttestation, "11.6")
	})
	t.Run("C-49_attestation_per_action", func(t *testing.T) {
		for _, change := range []func(*pap.Receipt){
			func(r *pap.Receipt) { r.Action = fx.Reserve },
			func(r *pap.Receipt) { r.SessionID = "s2" },
		} {
			other, r := searchReceipt(), coSigned(t, pap.FormDraft)
			change(other)
			require.NoError(t, other.Attest(fx.Booker, pap.OutcomeFulfilled, t0))
			r.Attestations = other.Attestations
			fx.Broke(t, verifyReceipt(r), pap.ErrAttestation, "11.6")
		}
	})
}
