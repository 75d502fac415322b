package testvectors_test

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/continuity"
	"github.com/agentproto/agentproto/pap/didcomm"
	"github.com/agentproto/agentproto/pap/ecash"
	"github.com/agentproto/agentproto/pap/payment"
	"github.com/agentproto/agentproto/pap/recovery"
	"github.com/agentproto/agentproto/pap/tee"
)

const papExtensionsAbout = "PAP extensions and DIDComm forms. A party's Ed25519 seed is the SHA-256 of its name: " +
	"principal, notary1 to notary3, successor, session, agent and enclave. The sealing key is the SHA-256 of \"vendor\", " +
	"and the Lightning preimage that of \"preimage\". The time is 2026-03-15T16:00:00Z."

type papExtensions struct {
	Revocation json.RawMessage `json:"revocation"`
	Continuity json.RawMessage `json:"continuity_token"`
	State      string          `json:"continuity_state"`
	Evidence   json.RawMessage `json:"simulator_evidence"`
	Lightning  papPayment      `json:"lightning"`
	Ecash      papPayment      `json:"ecash"`
	MintKey    hexBytes        `json:"ecash_mint_key_spki"`
	// DIDComm has one envelope in each form.
	DIDComm map[string]json.RawMessage `json:"didcomm"`
}

type papPayment struct {
	Proof    *pap.PaymentProof `json:"payment_proof"`
	Evidence string            `json:"evidence"`
}

const papExtNonce = "7d5c3c0e-6f0b-4d43-9a55-0c1f6f1b7a10"

func papExtNow() time.Time { return time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC) }

func papExtMust[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func papExtKey(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func papExtDID(name string) pap.DID { return papExtMust(pap.DIDOf(papExtKey(name).Public())) }

func papExtSealer() *continuity.Sealer {
	return papExtMust(continuity.NewSealer(continuity.SealerConfig{Vendor: papExtDID("agent"), Keys: [][]byte{papExtKey("vendor").Seed()}, Now: papExtNow}))
}

func papExtEnvelope() *pap.Envelope {
	e := &pap.Envelope{
		ID: "envelope-1", SessionID: "session-1", Sender: papExtDID("session"), Recipient: papExtDID("agent"), Sequence: 1, Timestamp: papExtNow(),
		Payload: &pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: papExtDID("session")},
	}
	return papExtMust(e, e.Sign(papExtKey("session")))
}

// papExtFixed returns the vectors that take no randomness.
func papExtFixed(t *testing.T) papExtensions {
	now, preimage := papExtNow(), sha256.Sum256([]byte("preimage"))
	mandate := papExtMust(recovery.NewMandate(papExtKey("principal"), 2, []pap.DID{papExtDID("notary1"), papExtDID("notary2"), papExtDID("notary3")}, now))
	request := papExtMust(recovery.NewRequest(mandate, papExtDID("successor"), now))
	proof := papExtMust(recovery.NewProof(mandate, request, []*recovery.Approval{
		papExtMust(recovery.Approve(papExtKey("notary1"), mandate, request, now)), papExtMust(recovery.Approve(papExtKey("notary3"), mandate, request, now)),
	}))
	simulator := papExtMust(tee.NewSimulator(tee.SimulatorConfig{Signer: papExtKey("enclave"), Measurement: []byte("build")}))
	return papExtensions{
		Revocation: papExtMust(papExtMust(recovery.NewRevocation(papExtKey("successor"), proof, now)).MarshalJSON()),
		State:      "seat 12A",
		Evidence:   papExtMust(papExtMust(tee.NewAttester(tee.AttesterConfig{Platform: simulator, Now: papExtNow})).Attest(t.Context(), papExtNonce, papExtDID("session"))),
		Lightning:  papPayment{payment.LightningProof(sha256.Sum256(preimage[:])), payment.LightningEvidence(preimage)},
		DIDComm: map[string]json.RawMessage{
			"plaintext": papExtMust(didcomm.Plaintext(papExtEnvelope())), "signed": papExtMust(didcomm.Sign(papExtEnvelope(), papExtKey("session"))),
		},
	}
}

func buildPAPExtensions(t *testing.T) papExtensions {
	v := papExtFixed(t)
	sealed := papExtMust(papExtSealer().Seal("schema:Order", []byte(v.State)))
	v.Continuity = papExtMust(papExtMust(continuity.Accept(sealed, papExtDID("agent"), papExtNow().Add(time.Hour))).MarshalJSON())
	mint := papExtMust(ecash.NewMint(ecash.MintConfig{Key: papExtMust(rsa.GenerateKey(rand.Reader, 2048))}))
	request := papExtMust(ecash.NewRequest(mint.PublicKey()))
	coin := papExtMust(request.Unblind(papExtMust(mint.Sign(request.Blinded()))))
	v.Ecash, v.MintKey = papPayment{coin.Proof(), coin.Evidence()}, papExtMust(x509.MarshalPKIXPublicKey(mint.PublicKey()))
	v.DIDComm["anoncrypt"] = papExtMust(didcomm.Anoncrypt(papExtEnvelope()))
	v.DIDComm["authcrypt"] = papExtMust(didcomm.Authcrypt(papExtEnvelope(), papExtMust(didcomm.AgreementKey(papExtKey("session")))))
	return v
}

// TestGeneratedPAPExtensions also holds the stored formats to what was published.
func TestGeneratedPAPExtensions(t *testing.T) {
	v := checkGenerated(t, "pap-extensions.json", papExtensionsAbout, func() papExtensions { return buildPAPExtensions(t) })
	fixed := papExtFixed(t)
	t.Run("recovery", func(t *testing.T) {
		require.JSONEq(t, string(v.Revocation), string(fixed.Revocation))
		require.NoError(t, papExtMust(recovery.ParseRevocation(v.Revocation)).Verify())
	})
	t.Run("continuity", func(t *testing.T) {
		_, state, err := papExtSealer().Open(v.Continuity)
		require.NoError(t, err)
		require.Equal(t, v.State, string(state))
	})
	t.Run("tee", func(t *testing.T) {
		require.JSONEq(t, string(v.Evidence), string(fixed.Evidence))
		verifier := papExtMust(tee.NewVerifier(tee.VerifierConfig{
			InsecureSimulators: []pap.DID{papExtDID("enclave")}, Measurements: []string{base64.RawURLEncoding.EncodeToString([]byte("build"))}, Now: papExtNow,
		}))
		require.NoError(t, verifier.VerifyAttestation(t.Context(), v.Evidence, papExtNonce, papExtDID("session")))
	})
	t.Run("payments", func(t *testing.T) {
		require.Equal(t, v.Lightning, fixed.Lightning)
		mint := papExtMust(x509.ParsePKIXPublicKey(v.MintKey)).(*rsa.PublicKey)
		payee := papExtMust(ecash.NewPayee(ecash.PayeeConfig{Denominations: []ecash.Denomination{{Key: mint, Value: 1}}}))
		verifier := papExtMust(payment.NewVerifier(payment.Config{Backends: map[payment.Format]payment.Backend{payment.FormatEcash: payee}}))
		require.NoError(t, verifier.RedeemPayment(t.Context(), pap.PaymentClaim{Action: "schema:PayAction", Proof: v.Ecash.Proof, Evidence: v.Ecash.Evidence}))
	})
	t.Run("didcomm", func(t *testing.T) {
		for form, data := range fixed.DIDComm {
			require.JSONEq(t, string(v.DIDComm[form]), string(data))
		}
		for form, want := range map[string]didcomm.Message{
			"plaintext": {}, "signed": {Signed: true}, "anoncrypt": {Encrypted: true}, "authcrypt": {Encrypted: true, Authcrypted: true},
		} {
			got, err := didcomm.Unpack(v.DIDComm[form], func(pap.DID) ecdh.KeyExchanger { return papExtMust(didcomm.AgreementKey(papExtKey("agent"))) })
			require.NoError(t, err, form)
			want.Envelope = papExtEnvelope()
			require.Equal(t, &want, got)
		}
	})
}
