package ztnp

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// Format is how a token is encoded (section 16.4). Verifiers accept both.
type Format int

// The token formats.
const (
	FormatJWS  Format = iota // compact JWS
	FormatCOSE               // COSE_Sign1 over CWT claims, as base64url text
)

func (f Format) check() error {
	if f != FormatJWS && f != FormatCOSE {
		return errorf(ErrConfig, "set Format to FormatJWS or FormatCOSE")
	}
	return nil
}

func algorithms() []jose.Alg {
	return []jose.Alg{jose.EdDSA, jose.ES256, jose.MLDSA44, jose.MLDSA65, jose.MLDSA87}
}

// supported narrows the signing layer's keys to those of ZTNP.
func supported(key jose.PublicKey, err error) (jose.PublicKey, error) {
	if err == nil && !slices.Contains(algorithms(), key.Alg()) {
		return jose.PublicKey{}, fmt.Errorf("%w: %s; use EdDSA, ES256 or ML-DSA", jose.ErrUnsupportedKey, key.Alg())
	}
	return key, err
}

func supportedJWK(jwk *jose.JWK) (jose.PublicKey, error) {
	if jwk == nil {
		return jose.PublicKey{}, errors.New("there is no jwk")
	}
	return supported(jwk.PublicKey())
}

// hidden makes a struct that holds keys print as a placeholder.
type hidden = redacted.Value

// signingKey is a private key and its kid, which is its thumbprint.
type signingKey struct {
	*jose.Signer
	kid string
}

func newSigningKey(s crypto.Signer) (signingKey, error) {
	signer, err := jose.NewSigner(s)
	if err == nil {
		_, err = supported(signer.Public(), nil)
	}
	if err != nil {
		return signingKey{}, errorf(ErrConfig, "set Signer to an Ed25519, P-256 or ML-DSA key: %v", err)
	}
	return signingKey{signer, signer.Public().Thumbprint()}, nil
}

func (k signingKey) publicKey() Key { return Key{ID: k.kid, Public: k.Public().Crypto()} }

func sign[C any](k signingKey, f Format, t token.Type, claims C) (text string, e *Error) {
	var err error
	if f == FormatCOSE {
		text, err = token.SignCOSE(k.Signer, t, k.kid, claims)
	} else {
		text, err = token.SignJWS(k.Signer, t, jose.Header{Kid: k.kid}, claims)
	}
	if err != nil {
		return "", unavailable("signing", err)
	}
	return text, nil
}

// trustedSources indexes the Issuers or Sponsors of a configuration by iss.
func trustedSources(field string, sources []KeySource) (map[string]KeySource, error) {
	byID := make(map[string]KeySource, len(sources))
	for i, s := range sources {
		if s == nil || s.ID() == "" {
			return nil, errorf(ErrConfig, "%s[%d] is nil or has no ID", field, i)
		}
		if byID[s.ID()] != nil {
			return nil, errorf(ErrConfig, "%s names %q twice", field, s.ID())
		}
		byID[s.ID()] = s
	}
	return byID, nil
}

// verifyFrom checks tok against the key that source publishes under its kid
// (section 6.2). It refuses with code, unless the source itself fails.
func verifyFrom(ctx context.Context, source KeySource, tok token.Token, allowed []jose.Alg, now time.Time, code Code) *Error {
	if tok.Kid == "" {
		return errorf(code, "the token has no kid")
	}
	set, err := source.Keys(ctx, tok.Kid)
	if err == nil && set.ID() != source.ID() {
		err = fmt.Errorf("the key set is that of %.100q", set.ID())
	}
	if err != nil {
		return unavailable("getting the key set", err)
	}
	key := set.find(tok.Kid)
	switch {
	case key == nil:
		return errorf(code, "kid %.64q is not in the key set", tok.Kid)
	case now.Before(key.NotBefore), !key.Expires.IsZero() && !now.Before(key.Expires):
		return errorf(code, "key %.64q is outside its validity window", tok.Kid)
	case !slices.Contains(allowed, key.public.Alg()):
		return errorf(code, "algorithm %s is not allowed", key.public.Alg())
	}
	if err := tok.Verify(key.public); err != nil {
		return errorf(code, "%v", err)
	}
	return nil
}

// proofClaims are common to the short-lived, single-use tokens that prove possession of a key.
type proofClaims struct {
	IssuedAt int64  `json:"iat"`
	ID       string `json:"jti"`
}

func newProofClaims(now time.Time) proofClaims { return proofClaims{now.Unix(), newID("")} }

// consume checks that the proof is fresh, and new among those of its signer.
func (c proofClaims) consume(ctx context.Context, s ReplayStore, code Code, what, signer string, skew time.Duration, now time.Time) *Error {
	if !validID(c.ID) || !validTime(c.IssuedAt) {
		return errorf(code, "the %s lacks a valid jti or iat", what)
	}
	issued := fromUnix(c.IssuedAt)
	expires := issued.Add(skew + time.Second) // iat is rounded down
	if issued.After(now.Add(skew)) || !now.Before(expires) {
		return errorf(code, "the %s was not made within %v of now", what, skew)
	}
	return useOnce(ctx, s, code, what, expires, now, signer, c.ID)
}
