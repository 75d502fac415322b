package npampcrypto

import (
	"crypto/ecdh"
	"crypto/rand"
	"slices"

	"github.com/cloudflare/circl/dh/x25519"
	"github.com/cloudflare/circl/kem"
	"github.com/cloudflare/circl/kem/mlkem/mlkem1024"
	"github.com/cloudflare/circl/kem/mlkem/mlkem768"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Hybrid KEMs.
const (
	Hybrid768  = 0x11ec
	Hybrid1024 = 0x11ed
)

// KEMAllowed reports whether a KEM meets a profile's minimum (draft -00, table 7).
func KEMAllowed(profile uint8, id uint16) bool {
	return id == Hybrid1024 || id == Hybrid768 && profile == wire.Standard
}

// KEM is a hybrid of ML-KEM and a curve, laid out as one revision has it.
type KEM struct {
	ID         uint16
	lattice    kem.Scheme
	p384       bool // the curve is P-384, and comes first on the wire
	curveFirst bool // in the shared secret
}

// KEMOf returns Hybrid768 or Hybrid1024.
func KEMOf(id uint16, rev *wire.Revision) KEM {
	if id == Hybrid768 {
		return KEM{ID: id, lattice: mlkem768.Scheme(), curveFirst: rev.CurveFirst}
	}
	return KEM{ID: id, lattice: mlkem1024.Scheme(), p384: rev.P384, curveFirst: rev.CurveFirst || rev.P384}
}

// Name returns the KEM's registered name.
func (k KEM) Name() string {
	switch {
	case k.ID == Hybrid768:
		return "X25519MLKEM768"
	case k.p384:
		return "SecP384r1MLKEM1024"
	}
	return "X25519MLKEM1024"
}

// Seeds fixes what an exchange would draw at random, for known-answer tests.
// Each nil field is drawn.
type Seeds struct {
	Curve   []byte // the private scalar
	Lattice []byte // the client's d‖z, or the server's m
	// Ciphertext and Secret stand in for the server's ML-KEM encapsulation.
	Ciphertext, Secret []byte
}

func seed(fixed []byte, n int) []byte {
	if fixed != nil {
		return slices.Clone(fixed)
	}
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// A Share is the private half of a key share. It is used once.
type Share struct {
	Public  []byte
	kem     KEM
	lattice kem.PrivateKey
	scalar  []byte
}

// NewShare starts an exchange.
func (k KEM) NewShare(fixed Seeds) (*Share, error) {
	scalar, point, err := k.newPoint(fixed.Curve)
	if err != nil {
		return nil, err
	}
	dz := seed(fixed.Lattice, k.lattice.SeedSize())
	defer clear(dz)
	public, private := k.lattice.DeriveKeyPair(dz)
	encoded, err := public.MarshalBinary()
	return &Share{join(encoded, point, k.p384), k, private, scalar}, err
}

// Encapsulate answers a share.
func (k KEM) Encapsulate(share []byte, fixed Seeds) (ciphertext, shared []byte, err error) {
	encoded, peerPoint, err := k.split(share, k.lattice.PublicKeySize())
	if err != nil {
		return nil, nil, err
	}
	public, err := k.lattice.UnmarshalBinaryPublicKey(encoded)
	if err != nil {
		return nil, nil, wire.Faultf(wire.Malformed, "ML-KEM encapsulation key is invalid")
	}
	ct, secret := fixed.Ciphertext, slices.Clone(fixed.Secret)
	if ct == nil {
		m := seed(fixed.Lattice, k.lattice.EncapsulationSeedSize())
		defer clear(m)
		if ct, secret, err = k.lattice.EncapsulateDeterministically(public, m); err != nil {
			return nil, nil, err
		}
	}
	scalar, point, err := k.newPoint(fixed.Curve)
	if err != nil {
		return nil, nil, err
	}
	shared, err = k.combine(secret, scalar, peerPoint)
	return join(ct, point, k.p384), shared, err
}

// Decapsulate ends the exchange. A corrupt ML-KEM ciphertext gives a secret
// that the peer does not have, not an error.
func (s *Share) Decapsulate(ciphertext []byte) ([]byte, error) {
	defer s.Wipe()
	ct, peerPoint, err := s.kem.split(ciphertext, s.kem.lattice.CiphertextSize())
	if err != nil {
		return nil, err
	}
	secret, err := s.kem.lattice.Decapsulate(s.lattice, ct)
	if err != nil {
		return nil, err
	}
	return s.kem.combine(secret, s.scalar, peerPoint)
}

// Wipe erases the scalar, and lets go of the ML-KEM key.
func (s *Share) Wipe() {
	clear(s.scalar)
	s.lattice = nil
}

func join(lattice, curve []byte, curveFirst bool) []byte {
	if curveFirst {
		return slices.Concat(curve, lattice)
	}
	return slices.Concat(lattice, curve)
}

func (k KEM) split(b []byte, latticeSize int) (lattice, point []byte, err error) {
	const p384Point = 97
	switch {
	case k.p384 && len(b) == p384Point+latticeSize:
		return b[p384Point:], b[:p384Point], nil
	case !k.p384 && len(b) == latticeSize+x25519.Size:
		return b[:latticeSize], b[latticeSize:], nil
	}
	return nil, nil, wire.Faultf(wire.Malformed, "%d bytes are no share or ciphertext of %s", len(b), k.Name())
}

func (k KEM) newPoint(fixed []byte) (scalar, point []byte, err error) {
	if !k.p384 {
		var public x25519.Key
		scalar = seed(fixed, x25519.Size)
		x25519.KeyGen(&public, (*x25519.Key)(scalar))
		return scalar, public[:], nil
	}
	// 48 random bytes fail to be a scalar with probability 2^-194.
	scalar = seed(fixed, 48)
	private, err := ecdh.P384().NewPrivateKey(scalar)
	if err != nil {
		return nil, nil, err
	}
	return scalar, private.PublicKey().Bytes(), nil
}

// combine returns the hybrid secret, and wipes its inputs.
func (k KEM) combine(latticeSecret, scalar, peerPoint []byte) ([]byte, error) {
	defer clear(latticeSecret)
	defer clear(scalar)
	curveSecret, ok := k.agree(scalar, peerPoint)
	defer clear(curveSecret)
	if !ok {
		return nil, wire.Faultf(wire.Malformed, "curve point is invalid or of low order")
	}
	return join(latticeSecret, curveSecret, k.curveFirst), nil
}

func (k KEM) agree(scalar, peerPoint []byte) ([]byte, bool) {
	if !k.p384 {
		shared := new(x25519.Key)
		return shared[:], x25519.Shared(shared, (*x25519.Key)(scalar), (*x25519.Key)(peerPoint))
	}
	private, err := ecdh.P384().NewPrivateKey(scalar)
	if err != nil {
		return nil, false
	}
	public, err := ecdh.P384().NewPublicKey(peerPoint)
	if err != nil {
		return nil, false
	}
	shared, err := private.ECDH(public)
	return shared, err == nil
}
