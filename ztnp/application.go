package ztnp

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// Application is a request to enroll. Its JSON is a client registration request
// (RFC 7591) with the extension members of section 10.4.
type Application struct {
	Mode EnrollmentMode `json:"enrollment_mode"`
	// Kind is agent, service, tool, model or environment.
	Kind string `json:"subject_kind"`

	// The rest is for the Issuer's assessment, and self-enrollment ignores it.
	Name       string          `json:"client_name,omitempty"`
	Target     string          `json:"subject_target,omitempty"`
	Frameworks []string        `json:"frameworks,omitempty"`
	Evidence   json.RawMessage `json:"evidence,omitzero"`
	// Statement is what [Sponsorship.Sign] returned, if there is a Sponsor.
	Statement string `json:"software_statement,omitempty"`
}

type applicationDocument struct {
	Application
	JWKS struct {
		Keys []jose.JWK `json:"keys"`
	} `json:"jwks"`
	Proof string `json:"subject_key_proof,omitempty"`
}

type applicationProof struct {
	proofClaims
	Audience string `json:"aud"`
	Hash     string `json:"request_hash"`
}

// Sign returns the application to the Issuer whose ID is issuer, with proof that
// the applicant holds key. It is good for one use, within a minute of now.
func (a Application) Sign(key crypto.Signer, issuer string, now time.Time) ([]byte, error) {
	signer, err := newSigningKey(key)
	if err != nil {
		return nil, err
	}
	doc := applicationDocument{Application: a}
	doc.JWKS.Keys = []jose.JWK{signer.Public().JWK()}
	var data []byte
	var hash string
	if err = a.check(); err == nil {
		data, err = strictjson.Marshal(doc)
	}
	if err == nil {
		hash, err = applicationHash(data)
	}
	if err != nil {
		return nil, errorf(ErrConfig, "Application: %s", printable(err.Error()))
	}
	var e *Error
	if doc.Proof, e = sign(signer, FormatJWS, token.Application, applicationProof{newProofClaims(now), issuer, hash}); e != nil {
		return nil, e
	}
	return strictjson.Marshal(doc)
}

func (a *Application) check() error {
	if a.Mode != EnrollSelf && a.Mode != EnrollAssessed {
		return fmt.Errorf("enrollment_mode is %.32q, want self or assessed", a.Mode)
	}
	if !validKind(a.Kind) {
		return fmt.Errorf("subject_kind is %.32q, want agent, service, tool, model or environment", a.Kind)
	}
	return nil
}

// applicationHash covers every member but the proof, known to us or not, in JCS form.
func applicationHash(data []byte) (string, error) {
	var members map[string]json.RawMessage
	err := strictjson.Unmarshal(data, &members)
	if err == nil {
		delete(members, "subject_key_proof")
		data, err = strictjson.Marshal(members)
	}
	if err == nil {
		data, err = strictjson.Canonicalize(data)
	}
	return digest(string(data)), err
}

// verifyApplication checks everything but the proof's freshness, which needs the store.
func (i *Issuer) verifyApplication(data []byte) (_ Application, key jose.PublicKey, proof applicationProof, _ *Error) {
	doc, key, hash, err := parseApplication(data)
	if err != nil {
		return Application{}, key, proof, malformed(ErrMalformed, "application", err)
	}
	tok, err := token.Parse(doc.Proof, token.Application, i.limits.TokenSize, &proof)
	if err != nil {
		return Application{}, key, proof, malformed(ErrPossessionInvalid, "subject_key_proof", err)
	}
	if proof.Audience != i.id || proof.Hash != hash || tok.Verify(key) != nil {
		return Application{}, key, proof, errorf(ErrPossessionInvalid, "subject_key_proof is for another Issuer, application or key")
	}
	return doc.Application, key, proof, nil
}

func parseApplication(data []byte) (doc applicationDocument, key jose.PublicKey, hash string, err error) {
	if len(data) > MaxMessageSize {
		return doc, key, "", fmt.Errorf("it is %d bytes long, and the limit is %d", len(data), MaxMessageSize)
	}
	if err := strictjson.Unmarshal(data, &doc); err != nil {
		return doc, key, "", err
	}
	if err := doc.check(); err != nil {
		return doc, key, "", err
	}
	if len(doc.JWKS.Keys) != 1 {
		return doc, key, "", errors.New("jwks must hold exactly one key")
	}
	if key, err = supportedJWK(&doc.JWKS.Keys[0]); err != nil {
		return doc, key, "", err
	}
	hash, err = applicationHash(data)
	return doc, key, hash, err
}
