package pap_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/hex"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/edwards25519"
	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

func spell(key []byte) string { return "did:key:z" + base58.Encode(append([]byte{0xed, 1}, key...)) }

func TestParseDIDRefuses(t *testing.T) {
	good := string(fx.Principal.DID)
	offCurve := append([]byte{2}, make([]byte, 31)...)
	for _, s := range []string{
		"", good + " ", good[:len(good)-1], good + "#key-1", strings.ToUpper(good), good[:20] + "0" + good[21:], "did:key:z1" + good[9:],
		"did:web:example.com", "did:key:z6LShs9GGnqk85isEBzzshkuVWrVKsRp24GnDuHk8QWkARMW", spell(offCurve),
	} {
		_, err := pap.ParseDID(s)
		fx.Broke(t, err, pap.ErrDID, "4.1")
	}
}

// The eight points of small order are the multiples of one of order 8.
func TestWeakKeysAreRefused(t *testing.T) {
	encoded, _ := hex.DecodeString("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")
	generator, err := new(edwards25519.Point).SetBytes(encoded)
	require.NoError(t, err)
	var keys [][]byte
	p := edwards25519.NewIdentityPoint()
	for range 8 {
		key, flipped := p.Bytes(), p.Bytes()
		flipped[31] ^= 0x80
		keys, p = append(keys, key, flipped), p.Add(p, generator)
	}
	require.Equal(t, 1, p.Equal(edwards25519.NewIdentityPoint()))
	for low := 0xed; low <= 0xff; low++ { // y is not reduced
		keys = append(keys, append([]byte{byte(low)}, strings.Repeat("\xff", 30)+"\x7f"...))
	}
	for _, key := range keys {
		_, err := pap.DIDOf(ed25519.PublicKey(key))
		require.ErrorIs(t, err, pap.ErrDID, "%x", key)
	}

	// With the identity as key, one signature fits every message.
	forged := slices.Concat(keys[0], make([]byte, 32))
	require.True(t, ed25519.Verify(keys[0], []byte("anything"), forged))
	require.ErrorIs(t, pap.DID(spell(keys[0])).Verify([]byte("anything"), b64(forged)), pap.ErrDID)
	c := resigned(t, fx.Planner, func(*pap.Mandate) {})
	c.Leaf().Agent = pap.DID(spell(keys[0]))
	require.ErrorIs(t, c.Leaf().Sign(fx.Planner), pap.ErrDID)
}

func TestSignatureHasOneSpelling(t *testing.T) {
	sig := b64(ed25519.Sign(fx.Principal.PrivateKey, nil))
	require.NoError(t, fx.Principal.DID.Verify(nil, sig))
	for _, other := range []string{sig + "==", sig + "\n", sig[:85] + string(sig[85]+1), sig[:40] + "\n" + sig[41:]} {
		require.ErrorIs(t, fx.Principal.DID.Verify(nil, other), pap.ErrSignature)
	}
}

// A device signs, or fails, without showing its key.
type device struct {
	public crypto.PublicKey
	sign   func([]byte) ([]byte, error)
}

func (d device) Public() crypto.PublicKey { return d.public }

func (d device) Sign(_ io.Reader, m []byte, _ crypto.SignerOpts) ([]byte, error) { return d.sign(m) }

func TestHardwareSigner(t *testing.T) {
	issue := func(signer crypto.Signer) (pap.Chain, error) {
		return pap.Issue(signer, pap.Terms{Agent: fx.Booker.DID, IssuedAt: t0, TTL: t0.Add(time.Hour)})
	}
	public := fx.Principal.Public()
	c, err := issue(device{public, func(m []byte) ([]byte, error) { return ed25519.Sign(fx.Principal.PrivateKey, m), nil }})
	require.NoError(t, err)
	require.NoError(t, verifyChain(t, c))

	_, err = issue(device{public, func([]byte) ([]byte, error) { return nil, errDown }})
	require.ErrorIs(t, err, pap.ErrSigner)
	require.ErrorIs(t, err, errDown)
	_, err = issue(device{public, func([]byte) ([]byte, error) { return make([]byte, 72), nil }})
	require.ErrorIs(t, err, pap.ErrSigner)
	for _, signer := range []crypto.Signer{nil, ed25519.PrivateKey(nil), device{public: &ecdsa.PublicKey{Curve: elliptic.P256()}}} {
		_, err = issue(signer)
		require.ErrorIs(t, err, pap.ErrConfig)
	}
}

func TestSessionKey(t *testing.T) {
	k := sessionKey(t)
	require.NotEqual(t, k.DID(), sessionKey(t).DID())
	private, err := k.X25519()
	require.NoError(t, err)
	public, err := k.DID().X25519()
	require.NoError(t, err)
	require.True(t, public.Equal(private.PublicKey()))
	require.NoError(t, k.Close())
	_, err = k.Sign(nil, nil, crypto.Hash(0))
	fx.Broke(t, err, pap.ErrClosed, "4.4")
}
