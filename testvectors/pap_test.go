package testvectors_test

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
)

const papAbout = "PAP (draft-baur-pap-00). A party's Ed25519 seed is the SHA-256 of its name. " +
	"In signatures, signed_hex is exactly what was given to Ed25519, and signed_text is the same where it is text. " +
	"Each chain is verified against the party \"principal\" at its time now; error is this module's code, and rule the draft's section."

type papVectors struct {
	Parties    map[string]pap.DID `json:"parties"`
	Signatures []papSignature     `json:"signatures"`
	Chains     []papChainCase     `json:"chains"`
}

type papSignature struct {
	Name       string          `json:"name"`
	Signer     string          `json:"signer"`
	Object     json.RawMessage `json:"object"`
	SignedText string          `json:"signed_text,omitempty"`
	Signed     hexBytes        `json:"signed_hex"`
	Signature  hexBytes        `json:"signature_hex"`
}

type papChainCase struct {
	Name  string          `json:"name"`
	Now   time.Time       `json:"now"`
	Chain json.RawMessage `json:"chain"`
	Error pap.Code        `json:"error,omitempty"`
	Rule  string          `json:"rule,omitempty"`
}

// A papParty remembers what it signed last.
type papParty struct {
	ed25519.PrivateKey
	did  pap.DID
	last papSignature
}

func (p *papParty) Sign(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	p.last.Signed, p.last.Signature, p.last.SignedText = message, ed25519.Sign(p.PrivateKey, message), ""
	if json.Valid(message) {
		p.last.SignedText = string(message)
	}
	return p.last.Signature, nil
}

type papBuilder struct {
	*testing.T
	papVectors
	principal, orchestrator, booker, airline *papParty
}

var papEpoch = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)

func (b *papBuilder) party(name string) *papParty {
	seed := sha256.Sum256([]byte(name))
	p := &papParty{PrivateKey: ed25519.NewKeyFromSeed(seed[:]), last: papSignature{Signer: name}}
	p.did, _ = pap.DIDOf(p.Public())
	b.Parties[name] = p.did
	return p
}

func papRecord[T any](b *papBuilder, name string, signer *papParty, object T) {
	v := signer.last
	var err error
	v.Name = name
	v.Object, err = json.Marshal(object)
	require.NoError(b, err)
	b.Signatures = append(b.Signatures, v)
}

func buildPAPVectors(t *testing.T) papVectors {
	b := &papBuilder{T: t, papVectors: papVectors{Parties: map[string]pap.DID{}}}
	b.principal, b.orchestrator, b.booker, b.airline = b.party("principal"), b.party("orchestrator"), b.party("booker"), b.party("airline")
	b.chains()
	b.session()
	return b.papVectors
}

func (b *papBuilder) chains() {
	terms := pap.Terms{
		Agent: b.orchestrator.did, IssuedAt: papEpoch.Add(120 * time.Millisecond), TTL: papEpoch.Add(4 * time.Hour),
		Scope: pap.Scope{Actions: []pap.ScopeAction{{Action: "schema:ReserveAction", Object: "schema:Flight", Conditions: map[string]json.RawMessage{
			"max_price": []byte(`1250.50`), "note": []byte(`"Zoë <&> \"😂\"\n"`), "numbers": []byte(`[1, 1.0, 1e16, 0.000001]`),
		}}}},
		DisclosureSet: pap.DisclosureSet{Entries: []pap.DisclosureEntry{{Type: "schema:Person", Permitted: []string{"schema:name"}, Prohibited: []string{"schema:email"}, NoRetention: true}}},
	}
	root, err := pap.Issue(b.principal, terms)
	require.NoError(b, err)
	papRecord(b, "root mandate", b.principal, root[0])
	terms.Agent, terms.TTL = b.booker.did, papEpoch.Add(2*time.Hour)

	add := func(name string, elapsed time.Duration, signer *papParty, code pap.Code, rule string, change func(*pap.Mandate)) {
		c, err := root.Delegate(b.orchestrator, terms)
		require.NoError(b, err)
		if change(c[1]); signer != nil {
			require.NoError(b, c[1].Sign(signer))
		}
		data, err := json.Marshal(c)
		require.NoError(b, err)
		b.Chains = append(b.Chains, papChainCase{name, papEpoch.Add(elapsed), data, code, rule})
	}
	o := b.orchestrator
	add("valid", time.Hour, o, "", "", func(m *pap.Mandate) { papRecord(b, "delegated mandate", o, m) })
	add("expired", 3*time.Hour, o, pap.ErrExpired, "5.7", func(*pap.Mandate) {})
	add("changed after signing", 0, nil, pap.ErrSignature, "5.6", func(m *pap.Mandate) { m.Agent = b.airline.did })
	add("object constraint dropped", 0, o, pap.ErrScope, "5.5 R1", func(m *pap.Mandate) { m.Scope.Actions[0].Object = "" })
	add("ttl past the parent's", 0, o, pap.ErrTTL, "5.5 R2", func(m *pap.Mandate) { m.TTL = papEpoch.Add(5 * time.Hour) })
	add("no parent hash", 0, o, pap.ErrParentHash, "5.5 R3", func(m *pap.Mandate) { m.ParentHash = "" })
	add("other issuer", 0, b.booker, pap.ErrIssuer, "5.5 R4", func(m *pap.Mandate) { m.Issuer = b.booker.did })
	add("other principal", 0, o, pap.ErrPrincipal, "5.5 R5", func(m *pap.Mandate) { m.Principal = b.airline.did })
	add("beyond the draft: condition dropped", 0, o, pap.ErrScope, "5.5 R1", func(m *pap.Mandate) { delete(m.Scope.Actions[0].Conditions, "max_price") })
	add("beyond the draft: no_retention dropped", 0, o, pap.ErrWidening, "5.5", func(m *pap.Mandate) { m.DisclosureSet.Entries[0].NoRetention = false })
}

func (b *papBuilder) session() {
	const id = "0b9f1c1e-5d0a-4c57-9d55-3a1f6f0c7e21"
	token := &pap.Token{
		ID: id, Target: b.airline.did, Action: "schema:ReserveAction", Nonce: "7c1d2f60-8a43-4b0e-b6a9-52e4d9a1c3f8",
		Issuer: b.booker.did, IssuedAt: papEpoch.Add(123456789), ExpiresAt: papEpoch.Add(5 * time.Minute),
	}
	require.NoError(b, token.Sign(b.booker))
	papRecord(b, "token", b.booker, token)

	d := pap.Disclosure{Salt: id, Key: "name", Value: []byte(`{"given":"Zoë","family":"O'Neil"}`)}
	hash, err := d.Hash()
	require.NoError(b, err)
	signature, _ := b.principal.Sign(nil, []byte(`{"disclosure_hashes":["`+hash+`"],"issuer":"`+string(b.principal.did)+`"}`), nil)
	commitment := &pap.Commitment{Issuer: b.principal.did, Hashes: []string{hash}, Signature: base64.RawURLEncoding.EncodeToString(signature)}
	require.NoError(b, commitment.Verify([]pap.Disclosure{d}))
	disclosure, _ := d.MarshalJSON()
	offer := &pap.Message{Type: pap.TypeDisclosureOffer, Disclosures: []json.RawMessage{disclosure}, Commitment: commitment}
	papRecord(b, "commitment", b.principal, offer)

	initiator, receiver := b.party("initiator session"), b.party("receiver session")
	envelope := &pap.Envelope{ID: token.Nonce, SessionID: id, Sender: initiator.did, Recipient: receiver.did, Sequence: 2, Payload: offer, Timestamp: papEpoch}
	require.NoError(b, envelope.Sign(initiator))
	papRecord(b, "envelope", initiator, envelope)

	for form, name := range []string{pap.FormDraft: "the draft's form", pap.FormReference: "the reference's form"} {
		receipt := &pap.Receipt{
			SessionID: id, Action: token.Action, Initiator: initiator.did, Receiver: receiver.did, Timestamp: papEpoch,
			DisclosedByInitiator: []string{"schema:Person.schema:name"}, Executed: "schema:ReserveAction executed", Returned: "schema:FlightReservation returned",
		}
		require.NoError(b, receipt.Sign(initiator, pap.Form(form)))
		require.NoError(b, receipt.CoSign(receiver))
		papRecord(b, "receipt in "+name, receiver, receipt)
		if pap.Form(form) == pap.FormDraft {
			require.NoError(b, receipt.Attest(initiator, pap.OutcomeFulfilled, papEpoch))
			papRecord(b, "attestation", initiator, receipt.Attestations[0])
		}
		ad := &market.Advertisement{
			Name: "SkyBook", Provider: market.Provider{Name: "Sky & Søn", DID: b.airline.did}, TTLMin: 300,
			Capability: []string{token.Action}, RequiresDisclosure: []string{"schema:Person.name"}, Metrics: &market.Metrics{TotalReceipts: 7},
		}
		require.NoError(b, ad.Sign(b.airline, pap.Form(form)))
		papRecord(b, "advertisement in "+name, b.airline, ad)
	}
	vouch, err := market.NewVouch(b.airline, b.booker.did, "operator:audited", papEpoch)
	require.NoError(b, err)
	papRecord(b, "vouch", b.airline, vouch)
}

func TestPAPGenerated(t *testing.T) {
	published := checkGenerated(t, "pap.json", papAbout, func() papVectors { return buildPAPVectors(t) })
	want, _ := json.Marshal(published)
	got, _ := json.Marshal(buildPAPVectors(t))
	require.Equal(t, string(want), string(got), "signed bytes must never change")

	for _, c := range published.Chains {
		t.Run(c.Name, func(t *testing.T) {
			v, err := pap.NewVerifier(pap.VerifierConfig{Trust: pap.Trust{Principals: []pap.DID{published.Parties["principal"]}}, Now: func() time.Time { return c.Now }})
			require.NoError(t, err)
			chain, err := pap.ParseChain(c.Chain)
			require.NoError(t, err)
			if _, err = v.VerifyChain(t.Context(), chain); c.Error == "" {
				require.NoError(t, err)
				return
			}
			require.ErrorIs(t, err, c.Error)
			require.ErrorContains(t, err, "(section "+c.Rule+")")
		})
	}
}
