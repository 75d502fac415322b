package edhoc_test

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/muacp/edhoc"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// keys makes a key by suite (0, 2) and then by signature or static Diffie-Hellman.
var keys = [2][2]func() crypto.PrivateKey{{
	func() crypto.PrivateKey { _, key, _ := ed25519.GenerateKey(nil); return key },
	func() crypto.PrivateKey { return must(ecdh.X25519().GenerateKey(rand.Reader)) },
}, {
	func() crypto.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) },
	func() crypto.PrivateKey { return must(ecdh.P256().GenerateKey(rand.Reader)) },
}}

func identity(key func() crypto.PrivateKey) edhoc.Identity { return must(edhoc.NewIdentity("", key())) }

func party(own edhoc.Identity, name string, peer *edhoc.Credential) *edhoc.Party {
	return must(edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{own}, Peers: map[string]*edhoc.Credential{name: peer}}))
}

func parties(i, r edhoc.Identity) (initiator, responder *edhoc.Party) {
	return party(i, "R", r.Credential), party(r, "I", i.Credential)
}

func pick([]byte) []byte { return []byte("r") }

// run carries out an exchange in which change may alter each message.
func run(tb testing.TB, i, r *edhoc.Party, change func(n int, message []byte) []byte) (initiator, responder *edhoc.Session, err error) {
	if change == nil {
		change = func(_ int, message []byte) []byte { return message }
	}
	started, message, err := i.Initiate(tb.Context(), "R", []byte{1})
	require.NoError(tb, err)
	answering, message, err := r.Respond(tb.Context(), change(1, message), pick)
	if err != nil {
		return nil, nil, err
	}
	if initiator, message, err = started.Finish(change(2, message)); err != nil {
		return nil, nil, err
	}
	if responder, err = answering.Finish(change(3, message)); err != nil {
		return nil, nil, err
	}
	return initiator, responder, initiator.VerifyMessage4(change(4, must(responder.Message4())))
}

func eachMethod(t *testing.T, f func(t *testing.T, initiator, responder func() crypto.PrivateKey)) {
	for suite := range keys {
		for method := range 4 {
			t.Run(fmt.Sprintf("suite%d/method%d", 2*suite, method), func(t *testing.T) { f(t, keys[suite][method/2], keys[suite][method%2]) })
		}
	}
}

func TestEveryMethodAndSuite(t *testing.T) {
	eachMethod(t, func(t *testing.T, initiator, responder func() crypto.PrivateKey) {
		for _, byValue := range []bool{false, true} {
			x, y := identity(initiator), identity(responder)
			x.ByValue, y.ByValue = byValue, byValue
			i, r := parties(x, y)
			a, b, err := run(t, i, r, nil)
			require.NoError(t, err)
			require.Equal(t, "R I", a.Peer()+" "+b.Peer())
			require.Equal(t, a.OSCORE().Reverse(), b.OSCORE())
			again, _, err := run(t, i, r, nil)
			require.NoError(t, err)
			require.NotEqual(t, a.OSCORE().MasterSecret, again.OSCORE().MasterSecret)
		}
	})
}

func TestLongMACs(t *testing.T) {
	long := func(own edhoc.Identity, name string, peer *edhoc.Credential) *edhoc.Party {
		return must(edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{own}, Peers: map[string]*edhoc.Credential{name: peer}, LongMACs: true}))
	}
	eachMethod(t, func(t *testing.T, initiator, responder func() crypto.PrivateKey) {
		x, y := identity(initiator), identity(responder)
		record := func(i, r *edhoc.Party) (messages [][]byte) {
			a, b, err := run(t, i, r, func(_ int, message []byte) []byte {
				messages = append(messages, bytes.Clone(message))
				return message
			})
			require.NoError(t, err)
			require.Equal(t, a.OSCORE().Reverse(), b.OSCORE())
			return messages
		}
		i, r := parties(x, y)
		short, longer := record(i, r), record(long(x, "R", y.Credential), long(y, "I", x.Credential))
		require.Equal(t, short[0][1]+1, longer[0][1], "SUITES_I")
		require.Len(t, longer[3], 1+16)
		if y.KeyExchanger != nil {
			require.Len(t, longer[1], len(short[1])+8, "MAC_2")
		}
		_, _, err := run(t, i, long(y, "I", x.Credential), nil)
		require.ErrorIs(t, err, edhoc.ErrSuite)
		require.Equal(t, []byte{2, longer[0][1]}, edhoc.ErrorMessage(err))
	})
}

// claiming signs or agrees with one key, and shows the public half of another.
type claiming struct {
	crypto.Signer
	ecdh.KeyExchanger
	victim edhoc.Identity
}

func (c claiming) Public() crypto.PublicKey   { return c.victim.Signer.Public() }
func (c claiming) PublicKey() *ecdh.PublicKey { return c.victim.KeyExchanger.PublicKey() }

func impostor(victim, own edhoc.Identity) edhoc.Identity {
	key := claiming{own.Signer, own.KeyExchanger, victim}
	if own.Signer != nil {
		return edhoc.Identity{Credential: victim.Credential, Signer: key}
	}
	return edhoc.Identity{Credential: victim.Credential, KeyExchanger: key}
}

func TestACredentialWithoutItsKeyProvesNothing(t *testing.T) {
	eachMethod(t, func(t *testing.T, initiator, responder func() crypto.PrivateKey) {
		x, y := identity(initiator), identity(responder)
		i, r := parties(impostor(x, identity(initiator)), y)
		_, _, err := run(t, i, r, nil)
		require.ErrorIs(t, err, edhoc.ErrAuthentication)
		i, r = parties(x, impostor(y, identity(responder)))
		_, _, err = run(t, i, r, func(n int, message []byte) []byte {
			require.Less(t, n, 3, "the initiator must not reveal itself")
			return message
		})
		require.ErrorIs(t, err, edhoc.ErrAuthentication)
	})
}

func TestTrustIsByName(t *testing.T) {
	x, y, other := identity(keys[0][1]), identity(keys[0][1]), identity(keys[0][1])
	i, r := parties(x, y)
	require.NoError(t, i.SetPeer("other", other.Credential))
	_, _, err := run(t, i, party(other, "I", x.Credential), nil)
	require.ErrorIs(t, err, edhoc.ErrUnknownCredential, "one trusted peer cannot answer for another")

	other.ByValue = true
	_, _, err = run(t, party(other, "R", y.Credential), r, nil)
	require.ErrorIs(t, err, edhoc.ErrUnknownCredential, "sending a credential does not make it trusted")
	require.Equal(t, []byte{3, 0xF5}, edhoc.ErrorMessage(err))

	_, _, err = run(t, i, r, func(n int, message []byte) []byte {
		if n == 3 {
			r.RemovePeer("I")
		}
		return message
	})
	require.ErrorIs(t, err, edhoc.ErrUnknownCredential)
	require.ErrorIs(t, i.SetPeer("twin", y.Credential), edhoc.ErrConfig)
	require.ErrorIs(t, i.SetPeer("self", x.Credential), edhoc.ErrConfig)
}

func TestEveryByteIsAuthenticated(t *testing.T) {
	for _, key := range keys[0] {
		i, r := parties(identity(key), identity(key))
		for target := 1; target <= 4; target++ {
			for at, size := 0, 1; at < size; at++ {
				_, _, err := run(t, i, r, func(n int, message []byte) []byte {
					if n == target {
						size = len(message)
						message[at] ^= 0x10
					}
					return message
				})
				require.ErrorAs(t, err, new(*edhoc.Error), "message_%d, byte %d", target, at)
			}
		}
	}
}

func TestBadMessage1(t *testing.T) {
	key := append([]byte{0x58, 32}, bytes.Repeat([]byte{9}, 32)...)
	message := func(head string, key []byte, tail string) []byte { return []byte(head + string(key) + tail) }
	r := must(edhoc.NewParty(edhoc.Config{Identities: []edhoc.Identity{identity(keys[0][1]), identity(keys[1][1])}}))
	for name, c := range map[string]struct {
		message []byte
		want    error
	}{
		"sound":                {message("\x03\x00", key, "\x01"), nil},
		"non-critical data":    {message("\x03\x00", key, "\x01\x0f\x00\x41x"), nil},
		"critical data":        {message("\x03\x00", key, "\x01\x20"), edhoc.ErrUnsupported},
		"method with no key":   {message("\x00\x00", key, "\x01"), edhoc.ErrUnsupported},
		"unknown method":       {message("\x07\x00", key, "\x01"), edhoc.ErrUnsupported},
		"unknown suite":        {message("\x03\x06", key, "\x01"), edhoc.ErrSuite},
		"downgraded suite":     {message("\x03\x82\x02\x00", key, "\x01"), edhoc.ErrSuite},
		"array of one suite":   {message("\x03\x81\x00", key, "\x01"), edhoc.ErrMalformed},
		"wrapped in an array":  {message("\x84\x03\x00", key, "\x01"), edhoc.ErrMalformed},
		"long integer":         {message("\x19\x00\x03\x00", key, "\x01"), edhoc.ErrMalformed},
		"uncompacted ID":       {message("\x03\x00", key, "\x41\x01"), edhoc.ErrMalformed},
		"ID of eight bytes":    {message("\x03\x00", key, "\x4812345678"), edhoc.ErrUnsupported},
		"point of low order":   {message("\x03\x00\x58\x20", make([]byte, 32), "\x01"), edhoc.ErrMalformed},
		"coordinate too large": {message("\x03\x02\x58\x20", bytes.Repeat([]byte{0xFF}, 32), "\x01"), edhoc.ErrMalformed},
		"short key":            {message("\x03\x02\x58\x1f", key[3:], "\x01"), edhoc.ErrMalformed},
	} {
		_, _, err := r.Respond(t.Context(), c.message, pick)
		require.ErrorIs(t, err, c.want, name)
	}
	_, _, err := r.Respond(t.Context(), message("\x03\x00", key, "\x01"), nil)
	require.ErrorIs(t, err, edhoc.ErrConfig)
}

func TestAnExchangeIsSpentAndSecret(t *testing.T) {
	id := identity(keys[0][0])
	i, r := parties(id, identity(keys[0][0]))
	started, message1, err := i.Initiate(t.Context(), "R", nil)
	require.NoError(t, err)
	answering, message2, err := r.Respond(t.Context(), message1, pick)
	require.NoError(t, err)
	session, message3, err := started.Finish(message2)
	require.NoError(t, err)
	for _, printed := range []fmt.Stringer{id, i, started, answering, session} {
		require.Equal(t, "[redacted]", fmt.Sprintf("%#v", printed))
	}
	_, _, err = started.Finish(message2)
	require.ErrorIs(t, err, edhoc.ErrFinished)
	_, err = answering.Finish(message3[1:])
	require.Error(t, err)
	_, err = answering.Finish(message3)
	require.ErrorIs(t, err, edhoc.ErrFinished, "there is one guess at the MAC")
}

func FuzzMessages(f *testing.F) {
	i, r := parties(identity(keys[0][1]), identity(keys[0][1]))
	_, _, err := run(f, i, r, func(n int, message []byte) []byte {
		f.Add(uint8(n-1), bytes.Clone(message))
		return message
	})
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, target uint8, forged []byte) {
		_, _, err := run(t, i, r, func(n int, message []byte) []byte {
			if n-1 == int(target%4) {
				return forged
			}
			return message
		})
		require.ErrorAs(t, err, new(*edhoc.Error))
	})
}
