// Package cosesign makes and checks COSE_Sign1 messages (RFC 9052) with the
// keys of package jose, whose errors it shares.
package cosesign

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"
	"github.com/veraison/go-cose"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictcbor"
)

const (
	labelType = int64(16)  // RFC 9596
	tagCWT    = "\xd8\x3d" // RFC 8392 section 6
	tagSign1  = "\xd2"
)

// algorithm returns the COSE number of alg, or 0, which is reserved.
func algorithm(alg jose.Alg) cose.Algorithm {
	switch alg {
	case jose.EdDSA:
		return cose.AlgorithmEdDSA
	case jose.ES256:
		return cose.AlgorithmES256
	case jose.MLDSA44:
		return -48
	case jose.MLDSA65:
		return -49
	case jose.MLDSA87:
		return -50
	}
	return 0
}

type signer struct{ key *jose.Signer }

func (s signer) Algorithm() cose.Algorithm                        { return algorithm(s.key.Public().Alg()) }
func (s signer) Sign(_ io.Reader, content []byte) ([]byte, error) { return s.key.Sign(content) }

type verifier struct{ jose.PublicKey }

func (v verifier) Algorithm() cose.Algorithm { return algorithm(v.Alg()) }

// Sign returns a tagged COSE_Sign1 whose alg, typ and kid, if any, are protected.
func Sign(key *jose.Signer, kid, typ string, payload []byte) ([]byte, error) {
	s := signer{key}
	if s.Algorithm() == 0 {
		return nil, fmt.Errorf("%w for COSE: %s", jose.ErrUnsupportedKey, key.Public().Alg())
	}
	protected := cose.ProtectedHeader{cose.HeaderLabelAlgorithm: s.Algorithm(), labelType: typ}
	if kid != "" {
		protected[cose.HeaderLabelKeyID] = []byte(kid)
	}
	return cose.Sign1(rand.Reader, s, cose.Headers{Protected: protected}, payload, nil)
}

// Message is a parsed COSE_Sign1. Nothing in it is authentic until Verify returns nil.
type Message struct {
	Kid     string // protected or not: it only selects a key
	Typ     string // protected
	Payload []byte

	alg   cose.Algorithm
	sign1 cose.Sign1Message
}

// Parse reads a COSE_Sign1, with or without its tag and the CWT tag. The
// algorithm must be protected, and the payload attached.
func Parse(data []byte) (*Message, error) {
	data = bytes.TrimPrefix(data, []byte(tagCWT))
	if !bytes.HasPrefix(data, []byte(tagSign1)) {
		data = append([]byte(tagSign1), data...)
	}
	var m Message
	err := strictcbor.Unmarshal(data, new(cbor.RawMessage))
	if err == nil {
		err = m.sign1.UnmarshalCBOR(data)
	}
	protected := m.sign1.Headers.Protected
	if err == nil {
		m.alg, err = protected.Algorithm()
	}
	if err != nil {
		return nil, fmt.Errorf("%w COSE_Sign1: %w", jose.ErrMalformed, err)
	}
	if _, critical := protected[cose.HeaderLabelCritical]; critical || m.sign1.Payload == nil {
		return nil, fmt.Errorf("%w COSE_Sign1: crit and detached payloads are not supported", jose.ErrMalformed)
	}
	kid, ok := protected[cose.HeaderLabelKeyID].([]byte)
	if !ok {
		kid, _ = m.sign1.Headers.Unprotected[cose.HeaderLabelKeyID].([]byte)
	}
	m.Kid, m.Payload = string(kid), m.sign1.Payload
	m.Typ, _ = protected[labelType].(string)
	return &m, nil
}

// Verify checks that the message names key's algorithm, and the signature over
// it and the external data.
func (m *Message) Verify(key jose.PublicKey, external []byte) error {
	if m.alg == 0 || m.alg != algorithm(key.Alg()) {
		return fmt.Errorf("%w: alg is %d and the key is for %s", jose.ErrAlgorithm, int64(m.alg), key.Alg())
	}
	if m.sign1.Verify(external, verifier{key}) != nil {
		return jose.ErrSignature
	}
	return nil
}
