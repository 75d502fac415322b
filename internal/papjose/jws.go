package papjose

import (
	"cmp"
	"fmt"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

type signature struct {
	Protected string    `json:"protected"`
	Signature string    `json:"signature"`
	Header    keyHeader `json:"header,omitzero"`
}

type jwsJSON struct {
	Payload    string      `json:"payload"`
	Signatures []signature `json:"signatures"`
}

// Sign returns payload as a JWS in the general JSON serialization.
func Sign(signer *jose.Signer, kid string, payload []byte) ([]byte, error) {
	// The members stand in the order that draft-baur-pap-00 §14.11.3 prints.
	protected := jose.Encode([]byte(`{"typ":"` + TypeSigned + `","alg":"` + string(signer.Public().Alg()) + `"}`))
	encoded := jose.Encode(payload)
	sig, err := signer.Sign([]byte(protected + "." + encoded))
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(jwsJSON{encoded, []signature{{protected, jose.Encode(sig), keyHeader{kid}}}})
}

// ParseJWS decodes a message with one signature, in the general or the
// flattened serialization; DIDComm v2 requires both. An unprotected kid is
// copied into the header. The caller bounds the size and calls Verify.
func ParseJWS(data []byte) (*jose.JWS, error) {
	var wire struct {
		jwsJSON
		signature
	}
	if err := strictjson.Unmarshal(data, &wire); err != nil {
		return nil, fmt.Errorf("%w JWS: %w", ErrMalformed, err)
	}
	if wire.signature != (signature{}) {
		wire.Signatures = append(wire.Signatures, wire.signature)
	}
	if len(wire.Signatures) != 1 {
		return nil, fmt.Errorf("%w JWS: %d signatures, want 1", ErrMalformed, len(wire.Signatures))
	}
	s := wire.Signatures[0]
	jws, err := jose.ParseCompact(s.Protected + "." + wire.Payload + "." + s.Signature)
	if err != nil {
		return nil, err
	}
	if jws.Header.Typ != "" && !isType(jws.Header.Typ, TypeSigned) {
		return nil, fmt.Errorf("%w JWS: typ %.64q", ErrMalformed, jws.Header.Typ)
	}
	jws.Header.Kid = cmp.Or(jws.Header.Kid, s.Header.Kid)
	return jws, nil
}
