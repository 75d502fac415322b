// Package token gives ZTNP's two token formats one shape. A token is text: a
// compact JWS, or a COSE_Sign1 in base64url. Its claims are always JSON here, so
// that one set of rules judges both.
package token

import (
	"fmt"
	"strings"

	"github.com/agentproto/agentproto/internal/cosesign"
	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Type is a token's media subtype, less its +jwt or +cwt suffix.
type Type string

// The first two are from section 16.4. The rest are this implementation's.
const (
	Assertion        Type = "posture-assertion"
	Permit           Type = "ztnp-permit"
	Possession       Type = "ztnp-pop"
	Application      Type = "ztnp-application"
	AssertionRequest Type = "ztnp-assertion-request"
	Sponsorship      Type = "ztnp-sponsorship"
)

// SignJWS signs claims as a compact JWS of type t.
func SignJWS[C any](s *jose.Signer, t Type, h jose.Header, claims C) (string, error) {
	payload, err := strictjson.Marshal(claims)
	if err != nil {
		return "", err
	}
	h.Typ = string(t) + "+jwt"
	return s.SignCompact(h, payload)
}

// SignCOSE signs claims as a CWT of type t.
func SignCOSE[C any](s *jose.Signer, t Type, kid string, claims C) (string, error) {
	payload, err := strictjson.Marshal(claims)
	if err == nil {
		payload, err = cwtFromJSON(payload)
	}
	if err != nil {
		return "", err
	}
	message, err := cosesign.Sign(s, kid, "application/"+string(t)+"+cwt", payload)
	return jose.Encode(message), err
}

// Token is a parsed token. Nothing in it is authentic until Verify returns nil.
type Token struct {
	Kid string
	JWK *jose.JWK

	jws  *jose.JWS
	cose *cosesign.Message
}

// Parse decodes text, which must be of type t and at most limit bytes, and its claims.
func Parse[C any](text string, t Type, limit int, claims *C) (tok Token, err error) {
	if len(text) > limit {
		return tok, fmt.Errorf("the token is %d bytes long, and the limit is %d", len(text), limit)
	}
	var typ, suffix string
	var payload []byte
	if strings.Contains(text, ".") {
		if tok.jws, err = jose.ParseCompact(text); err != nil {
			return tok, err
		}
		h := tok.jws.Header
		tok.Kid, tok.JWK, typ, suffix, payload = h.Kid, h.JWK, h.Typ, "+jwt", tok.jws.Payload
	} else {
		raw, err := jose.Decode(text)
		if err != nil {
			return tok, fmt.Errorf("neither a compact JWS nor a COSE_Sign1 in base64url: %w", err)
		}
		if tok.cose, err = cosesign.Parse(raw); err != nil {
			return tok, err
		}
		if payload, err = jsonFromCWT(tok.cose.Payload); err != nil {
			return tok, fmt.Errorf("CWT claims: %w", err)
		}
		tok.Kid, typ, suffix = tok.cose.Kid, tok.cose.Typ, "+cwt"
	}
	// RFC 7515 section 4.1.9: the prefix is optional, and case does not matter.
	if strings.TrimPrefix(strings.ToLower(typ), "application/") != string(t)+suffix {
		return tok, fmt.Errorf("typ is %.64q, want %q", typ, string(t)+suffix)
	}
	if err := strictjson.Unmarshal(payload, claims); err != nil {
		return tok, fmt.Errorf("claims: %w", err)
	}
	return tok, nil
}

// Verify checks the token's algorithm and signature against key.
func (t Token) Verify(key jose.PublicKey) error {
	if t.jws != nil {
		return t.jws.Verify(key)
	}
	return t.cose.Verify(key, nil)
}
