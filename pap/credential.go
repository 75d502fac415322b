package pap

import (
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/pap/internal/canon"
)

const (
	credentialContext = "https://www.w3.org/ns/credentials/v2"
	examplesContext   = "https://www.w3.org/ns/credentials/examples/v2"
	proofType         = "Ed25519Signature2020"
	proofPurpose      = "assertionMethod"
)

// credentialTypes must both be in a credential's type (section 12.2).
var credentialTypes = []string{"VerifiableCredential", "PAPMandateCredential"}

// A credential is the Verifiable Credential of section 12.2.
type credential struct {
	Context []string        `json:"@context"`
	ID      string          `json:"id"`
	Types   []string        `json:"type"`
	Issuer  DID             `json:"issuer"`
	Issued  time.Time       `json:"issuanceDate"`
	Expires *time.Time      `json:"expirationDate"`
	Subject json.RawMessage `json:"credentialSubject"`
	Proof   *struct {
		Type    string `json:"type"`
		Method  string `json:"verificationMethod"`
		Purpose string `json:"proofPurpose"`
		Value   string `json:"proofValue"`
	} `json:"proof"`
}

// Credential returns m wrapped in a Verifiable Credential that its issuer signs
// (section 12). The proof is the draft's own, which general Data Integrity
// verifiers do not check. [Verifier.VerifyCredentials] reads it.
func (m *Mandate) Credential(issuer crypto.Signer) ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	if err := verifyAs(m.Issuer, m.Signature, "5.2", m.signedForm); err != nil {
		return nil, within("mandate", err)
	}
	subject, err := m.MarshalJSON()
	if err != nil {
		return nil, err
	}
	c := credential{
		Context: []string{credentialContext, examplesContext}, ID: "urn:uuid:" + uuid.NewString(), Types: credentialTypes,
		Issuer: m.Issuer, Issued: m.IssuedAt, Expires: &m.TTL, Subject: subject,
	}
	signature, err := signAs(issuer, c.Issuer, c.signedForm)
	if err != nil {
		return nil, err
	}
	return encode("credential", func(w *canon.Writer) {
		c.writeContent(w)
		w.Object("proof")
		w.String("type", proofType)
		w.SignedTime("created", c.Issued)
		w.String("verificationMethod", string(c.Issuer)+"#key-1")
		w.String("proofPurpose", proofPurpose)
		w.String("proofValue", signature)
		w.EndObject()
		w.EndObject()
	})
}

// VerifyCredentials is [Verifier.VerifyChain] for mandates that are each wrapped
// in a credential, root first. A credential must be in date, and signed by the
// issuer of its mandate.
func (v *Verifier) VerifyCredentials(ctx context.Context, credentials ...[]byte) (*VerifiedChain, error) {
	if len(credentials) > MaxChainDepth {
		return nil, errDepth(len(credentials))
	}
	chain := make(Chain, len(credentials))
	for i, data := range credentials {
		var err error
		if chain[i], err = v.unwrap(data); err != nil {
			return nil, atMandate(i, within("credential", err))
		}
	}
	return v.VerifyChain(ctx, chain)
}

func (v *Verifier) unwrap(data []byte) (*Mandate, error) {
	c, err := parseFile("JSON", data, (*credential).check)
	if err != nil {
		return nil, err
	}
	if err := verifyAs(c.Issuer, c.Proof.Value, "12.3", c.signedForm); err != nil {
		return nil, err
	}
	// The reference's example puts the mandate under a member of the subject.
	nested, err := decode[struct {
		Mandate json.RawMessage `json:"mandate"`
	}]("credentialSubject", c.Subject)
	if err != nil {
		return nil, err
	}
	if nested.Mandate != nil {
		c.Subject = nested.Mandate
	}
	m, err := ParseMandate(c.Subject)
	if err != nil {
		return nil, err
	}
	if m.Issuer != c.Issuer {
		return nil, fail(ErrIssuer, "12.2", "%s did not issue the mandate", c.Issuer)
	}
	return m, checkPeriod("12.2", c.Issued, *cmp.Or(c.Expires, &m.TTL), v.now(), v.limits.ClockSkew)
}

func (c *credential) check() error {
	missing := func(typ string) bool { return !slices.Contains(c.Types, typ) }
	switch {
	case len(c.Context) == 0 || c.Context[0] != credentialContext || slices.ContainsFunc(credentialTypes, missing):
		return fail(ErrMalformed, "12.2", "it needs the context %s, and the types %s", credentialContext, strings.Join(credentialTypes, " and "))
	case c.ID == "" || c.Issued.IsZero() || present(c.Subject) == nil:
		return fail(ErrMalformed, "12.2", "it needs id, issuanceDate and credentialSubject")
	case c.Proof == nil:
		return fail(ErrUnsigned, "12.3", "it has no proof")
	case c.Proof.Type != proofType:
		return fail(ErrAlgorithm, "12.2", "the proof's type %s is not %s", quote(c.Proof.Type), proofType)
	case c.Proof.Purpose != proofPurpose || !strings.HasPrefix(c.Proof.Method, string(c.Issuer)+"#"):
		return fail(ErrIssuer, "12.2", "the proof is not an assertion by the issuer")
	}
	return nil
}

func (c *credential) signedForm() ([]byte, error) {
	return encode("credential", func(w *canon.Writer) {
		c.writeContent(w)
		w.EndObject()
	})
}

// writeContent opens the object and writes the members of section 12.3, in byte order.
func (c *credential) writeContent(w *canon.Writer) {
	w.Object("")
	w.Strings("@context", c.Context)
	w.Value("credentialSubject", c.Subject)
	if c.Expires == nil {
		w.Null("expirationDate")
	} else {
		w.SignedTime("expirationDate", *c.Expires)
	}
	w.String("id", c.ID)
	w.SignedTime("issuanceDate", c.Issued)
	w.String("issuer", string(c.Issuer))
	w.Strings("type", c.Types)
}
