package ztnp

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// Version is the ver of the assertions issued, and the ztnp_version announced.
const Version = "0.2"

// EnrollmentMode says how a subject was enrolled (section 10.2).
type EnrollmentMode string

// The enrollment modes.
const (
	EnrollSelf     EnrollmentMode = "self" // it only proved that it holds a key; at most tier 1
	EnrollAssessed EnrollmentMode = "assessed"
)

// Assertion is the content of a Posture Assertion (section 5).
type Assertion struct {
	Version    string
	Issuer     string
	Subject    string
	ID         string
	IssuedAt   time.Time
	NotBefore  time.Time // zero if absent
	Expires    time.Time
	Enrollment EnrollmentMode
	Posture
	Bind Bind // zero if the assertion is unbound

	subjectKey *jose.JWK
}

// VerifiedAssertion is an Assertion that a Requester has verified. Do not modify it.
type VerifiedAssertion struct {
	Assertion
}

// ParseAssertion decodes a compact JWS, or a COSE_Sign1 in base64url, without
// verifying it. To rely on one, use [Requester.VerifyAssertion].
func ParseAssertion(text string) (*Assertion, error) {
	a := new(Assertion)
	if _, e := a.parse(text, maxTokenSize); e != nil {
		return nil, e
	}
	return a, nil
}

// SubjectKey returns the key in cnf.jwk, to which the Issuer bound the assertion.
func (a *Assertion) SubjectKey() (crypto.PublicKey, error) {
	key, err := a.key()
	if err != nil {
		return nil, malformed(ErrMalformed, "subject key", err)
	}
	return key.Crypto(), nil
}

func (a *Assertion) key() (jose.PublicKey, error) { return supportedJWK(a.subjectKey) }

// MarshalJSON returns the claims as the draft spells them.
func (a Assertion) MarshalJSON() ([]byte, error) { return strictjson.Marshal(a.wire()) }

type assertionClaims struct {
	Version    string         `json:"ver"`
	Issuer     string         `json:"iss"`
	Subject    string         `json:"sub"`
	IssuedAt   int64          `json:"iat"`
	NotBefore  int64          `json:"nbf,omitzero"`
	Expires    int64          `json:"exp"`
	ID         string         `json:"jti"`
	Enrollment EnrollmentMode `json:"enrollment_mode"`
	postureClaims
	Bind    *Bind                      `json:"bind,omitzero"`
	Cnf     confirmation               `json:"cnf,omitzero"`
	Private map[string]json.RawMessage `json:",embed"`
}

// confirmation is a cnf claim (RFC 7800).
type confirmation struct {
	JWK        *jose.JWK `json:"jwk,omitzero"`
	Thumbprint string    `json:"jkt,omitempty"`
}

func (a *Assertion) wire() assertionClaims {
	w := assertionClaims{
		Version: a.Version, Issuer: a.Issuer, Subject: a.Subject, ID: a.ID,
		IssuedAt: toUnix(a.IssuedAt), NotBefore: toUnix(a.NotBefore), Expires: toUnix(a.Expires),
		Enrollment: a.Enrollment, postureClaims: a.Posture.wire(), Cnf: confirmation{JWK: a.subjectKey}, Private: a.Private,
	}
	if a.Bind != (Bind{}) {
		w.Bind = &a.Bind
	}
	return w
}

// parse fills a from text. The registry has no code for a token that is not an
// assertion at all, so that is a failed signature.
func (a *Assertion) parse(text string, limit int) (token.Token, *Error) {
	if text == "" {
		return token.Token{}, errorf(ErrAssertionMissing, "no Posture Assertion was presented")
	}
	var w assertionClaims
	tok, err := token.Parse(text, token.Assertion, limit, &w)
	if err == nil {
		err = a.fromWire(&w)
	}
	if err != nil {
		return tok, malformed(ErrInvalidSignature, "not a Posture Assertion", err)
	}
	return tok, nil
}

// fromWire applies the rules of sections 5.1 and 5.7.
func (a *Assertion) fromWire(w *assertionClaims) error {
	switch {
	case !supportedVersion(w.Version):
		return fmt.Errorf("ver is %.32q, and only major version 0 is supported", w.Version)
	case !validID(w.Issuer), !validID(w.Subject), !validID(w.ID):
		return fmt.Errorf("iss, sub and jti must each be 1 to %d bytes with no control characters", maxIdentifier)
	case !validTime(w.IssuedAt), !validTime(w.Expires), w.NotBefore != 0 && !validTime(w.NotBefore):
		return errors.New("iat or exp is missing, or a time is out of range")
	case w.Enrollment != EnrollSelf && w.Enrollment != EnrollAssessed:
		return fmt.Errorf("enrollment_mode is %.32q, want self or assessed", w.Enrollment)
	case w.Bind != nil && w.Bind.Method == "":
		return errors.New("bind.method is missing")
	}
	posture, err := w.posture()
	if err != nil {
		return err
	}
	posture.Private = w.Private
	*a = Assertion{
		Version: w.Version, Issuer: w.Issuer, Subject: w.Subject, ID: w.ID,
		IssuedAt: fromUnix(w.IssuedAt), NotBefore: fromUnix(w.NotBefore), Expires: fromUnix(w.Expires),
		Enrollment: w.Enrollment, Posture: posture, subjectKey: w.Cnf.JWK,
	}
	if w.Bind != nil {
		a.Bind = *w.Bind
	}
	return nil
}

// supportedVersion accepts 0.MINOR and 0.MINOR.PATCH.
func supportedVersion(v string) bool {
	number := func(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
	rest, ok := strings.CutPrefix(v, "0.")
	minor, patch, hasPatch := strings.Cut(rest, ".")
	return ok && number(minor) && (!hasPatch || number(patch))
}
