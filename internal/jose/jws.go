package jose

import (
	"fmt"
	"strings"

	gojose "github.com/go-jose/go-jose/v4"

	"github.com/agentproto/agentproto/internal/strictjson"
)

// Header holds the protected header parameters that this module acts on. Those
// that point at keys elsewhere (jku, x5u, x5c) are never read.
type Header struct {
	Alg Alg    `json:"alg"`
	Kid string `json:"kid"`
	Typ string `json:"typ"`
	JWK *JWK   `json:"jwk"`
}

// SignCompact returns payload as a compact JWS. The algorithm is the key's,
// whatever h.Alg says; empty parameters are left out.
func (s *Signer) SignCompact(h Header, payload []byte) (string, error) {
	opts := new(gojose.SignerOptions)
	if h.Kid != "" {
		opts.WithHeader("kid", h.Kid)
	}
	if h.Typ != "" {
		opts.WithHeader("typ", h.Typ)
	}
	if h.JWK != nil {
		jwk, err := strictjson.Marshal(h.JWK)
		if err != nil {
			return "", err
		}
		opts.WithHeader("jwk", rawJSON(jwk))
	}
	signer, err := gojose.NewSigner(gojose.SigningKey{Algorithm: gojose.SignatureAlgorithm(s.public.alg), Key: opaque{s}}, opts)
	if err != nil {
		return "", err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

type rawJSON []byte

func (r rawJSON) MarshalJSON() ([]byte, error) { return r, nil }

// opaque presents a Signer to go-jose, which has no ML-DSA of its own before Go 1.27.
type opaque struct{ *Signer }

func (opaque) Public() *gojose.JSONWebKey { return nil }

func (o opaque) Algs() []gojose.SignatureAlgorithm {
	return []gojose.SignatureAlgorithm{gojose.SignatureAlgorithm(o.public.alg)}
}

func (o opaque) SignPayload(payload []byte, _ gojose.SignatureAlgorithm) ([]byte, error) {
	return o.Sign(payload)
}

// JWS is a parsed compact JWS. Nothing in it is authentic until Verify returns nil.
type JWS struct {
	Header  Header
	Payload []byte

	signed    string
	signature []byte
}

// ParseCompact splits and decodes a compact JWS; the caller bounds its length.
//
// It does not use go-jose's parser, which refuses an ML-DSA key in the jwk
// parameter and parses a stranger's x5c certificates before any signature check.
func ParseCompact(token string) (*JWS, error) {
	if strings.Count(token, ".") != 2 {
		return nil, fmt.Errorf("%w JWS: want three parts separated by dots", ErrMalformed)
	}
	first, last := strings.IndexByte(token, '.'), strings.LastIndexByte(token, '.')
	var parts [3][]byte
	for i, part := range [3]string{token[:first], token[first+1 : last], token[last+1:]} {
		var err error
		if parts[i], err = Decode(part); err != nil {
			return nil, fmt.Errorf("%w in part %d of the JWS", err, i+1)
		}
	}
	var h struct {
		Header
		Crit present `json:"crit"`
		B64  present `json:"b64"`
	}
	if err := strictjson.Unmarshal(parts[0], &h); err != nil {
		return nil, fmt.Errorf("%w JWS header: %w", ErrMalformed, err)
	}
	if h.Crit || h.B64 { // RFC 7515 section 4.1.11: we understand no extension
		return nil, fmt.Errorf("%w JWS header: crit and b64 are not supported", ErrMalformed)
	}
	if h.Alg == "" {
		return nil, fmt.Errorf("%w JWS header: no alg", ErrMalformed)
	}
	return &JWS{Header: h.Header, Payload: parts[1], signed: token[:last], signature: parts[2]}, nil
}

// Verify checks that the header names key's algorithm, and the signature.
func (j *JWS) Verify(key PublicKey) error {
	if j.Header.Alg != key.alg {
		return fmt.Errorf("%w: alg is %.32q and the key is for %s", ErrAlgorithm, j.Header.Alg, key.alg)
	}
	return key.Verify([]byte(j.signed), j.signature)
}
