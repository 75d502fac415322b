package edhoc

import (
	"context"
	"crypto/ecdh"
	"crypto/elliptic"
	"crypto/rand"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/internal/muacptrace"
)

// suite is the cipher suite of a key. Both use AES-CCM-16-64-128, SHA-256 and
// 8-byte MACs.
type suite int

const (
	suite25519 suite = 0
	suiteP256  suite = 2
)

const (
	keySize       = 32 // of a public key in a message, and of a coordinate
	signatureSize = 64
)

// number returns the suite that p uses with a key of suite s. The odd suites are
// the even ones with MACs and tags of 16 bytes.
func (p *Party) number(s suite) int {
	if p.macSize == muacpcose.LongTagSize {
		return int(s) + 1
	}
	return int(s)
}

func (s suite) curve() ecdh.Curve {
	if s == suiteP256 {
		return ecdh.P256()
	}
	return ecdh.X25519()
}

func (s suite) ephemeral(ctx context.Context) (*ecdh.PrivateKey, error) {
	if fixed := muacptrace.From(ctx).Ephemeral; fixed != nil {
		return s.curve().NewPrivateKey(fixed)
	}
	return s.curve().GenerateKey(rand.Reader)
}

// compact returns a public key as it is sent: for P-256, its x-coordinate.
func compact(key *ecdh.PublicKey) []byte {
	b := key.Bytes()
	if key.Curve() == ecdh.P256() {
		return b[1 : 1+keySize]
	}
	return b
}

// expand validates a compact public key. Either y gives the same shared secret
// (appendix B).
func (s suite) expand(x []byte) (*ecdh.PublicKey, error) {
	if s == suiteP256 {
		x = decompress(x, false)
	}
	key, err := s.curve().NewPublicKey(x)
	if err != nil {
		return nil, errorf(ErrMalformed, "the ephemeral key is not a point of the curve")
	}
	return key, nil
}

// decompress returns the uncompressed P-256 point at x, or nil if there is none.
func decompress(x []byte, odd bool) []byte {
	prefix := byte(2)
	if odd {
		prefix = 3
	}
	_, y := elliptic.UnmarshalCompressed(elliptic.P256(), append([]byte{prefix}, x...))
	if y == nil {
		return nil
	}
	return append(append([]byte{4}, x...), y.FillBytes(make([]byte, keySize))...)
}

// agree fails for a point of low order (section 9.2).
func agree(private *ecdh.PrivateKey, public *ecdh.PublicKey) ([]byte, error) {
	secret, err := private.ECDH(public)
	if err != nil {
		return nil, &Error{Code: ErrMalformed, Detail: "the peer's key is unusable", Err: err}
	}
	return secret, nil
}

// method says which ends authenticate with static Diffie-Hellman (section 3.2).
type method int

const (
	responderStatic method = 1
	initiatorStatic method = 2
)

func methodOf(initiator, responder *Credential) method {
	var m method
	if initiator.static != nil {
		m |= initiatorStatic
	}
	if responder.static != nil {
		m |= responderStatic
	}
	return m
}
