package npampshake

import (
	"crypto/ed25519"
	"testing"

	"github.com/stretchr/testify/require"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

func testConfig() Config {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	return Config{
		Revisions: []*wire.Revision{&wire.Draft01, &wire.Draft00},
		Profiles:  []uint8{wire.High, wire.Standard},
		Keys:      []Key{{key, crypt.PublicKey{Scheme: crypt.Ed25519, Bytes: key[32:]}}},
		Suites:    []uint16{crypt.AES256GCM, crypt.ChaCha20Poly1305},
		Settings: func(uint8) *Settings {
			return &Settings{Channels: []uint16{0}, MaxMessage: 1, Window: 1, ChannelWindow: 1}
		},
		Trust: func(crypt.PublicKey, uint8) error { return nil },
	}
}

// upToClientAuth returns a server that awaits CLIENT_AUTH, the body of a good
// one, and the key that seals it.
func upToClientAuth(tb testing.TB) (server *Machine, body []byte, key *crypt.Key) {
	client, hello, err := NewClient(testConfig())
	require.NoError(tb, err)
	server = NewServer(testConfig())
	flight, err := server.Handle(hello)
	require.NoError(tb, err)
	h, err := wire.ParseHeader(flight)
	require.NoError(tb, err)
	_, err = client.Handle(flight[:wire.HeaderSize+h.Length])
	require.NoError(tb, err)
	auth, err := client.Handle(flight[wire.HeaderSize+h.Length:])
	require.NoError(tb, err)
	var epoch crypt.Epoch
	require.NoError(tb, epoch.Derive(&client.auth[crypt.FromClient], 0))
	body, ok := epoch.Key(0).Open(auth, 0)
	require.True(tb, ok)
	return server, body, epoch.Key(0)
}

// Whoever ran the key exchange can seal any AUTH, so each part must be checked.
func TestSealedAuthIsCheckedThrough(t *testing.T) {
	identity := make([]byte, 32)
	identity[0] = 1
	for want, spoil := range map[string]func([]wire.TLV) []wire.TLV{
		"":                    func(l []wire.TLV) []wire.TLV { return l },
		"CertVerify does no":  func(l []wire.TLV) []wire.TLV { l[1].Value[len(l[1].Value)-1]++; return l },
		"CertVerify does not": func(l []wire.TLV) []wire.TLV { l[2].Value[1]++; return l },
		"CertVerify does not verify": func(l []wire.TLV) []wire.TLV { // a key under which anyone can sign
			l[0].Value, l[2].Value = identity, append(append([]byte{8, 7}, identity...), make([]byte, 32)...)
			return l
		},
		"Finished does not verify": func(l []wire.TLV) []wire.TLV { l[3].Value[0]++; return l },
		"out of order":             func(l []wire.TLV) []wire.TLV { l[2], l[3] = l[3], l[2]; return l },
		"5 TLVs":                   func(l []wire.TLV) []wire.TLV { return append(l, wire.TLV{Type: 0x7000}) },
	} {
		server, body, key := upToClientAuth(t)
		list, err := wire.Draft01.ParseTLVs(body)
		require.NoError(t, err)
		_, err = server.Handle(key.Seal(nil, wire.Header{Type: wire.TypeClientAuth}, nil, wire.AppendTLVs(nil, spoil(list)...)))
		if want != "" {
			require.ErrorContains(t, err, want)
		}
		require.Equal(t, want == "", server.Result() != nil, want)
	}
}

func TestWipeLeavesOnlyTheResult(t *testing.T) {
	server, body, key := upToClientAuth(t)
	secrets := [][]byte{server.secret, server.auth[0].Secret, server.auth[1].Secret}
	_, err := server.Handle(key.Seal(nil, wire.Header{Type: wire.TypeClientAuth}, nil, body))
	require.NoError(t, err)
	server.Wipe()
	root := &server.Result().Send
	require.NotEqual(t, make([]byte, 48), root.Secret)
	secrets = append(secrets, root.Secret)
	root.Advance(root.KDF.Ratchet(root.Secret, 1))
	for _, secret := range secrets {
		require.Equal(t, make([]byte, 48), secret)
	}
}

// FuzzHandshake gives each state any payload, sealed where that is awaited.
func FuzzHandshake(f *testing.F) {
	_, hello, _ := NewClient(testConfig())
	flight, _ := NewServer(testConfig()).Handle(hello)
	h, _ := wire.ParseHeader(flight)
	_, auth, _ := upToClientAuth(f)
	f.Add(uint8(0), hello[wire.HeaderSize:])
	f.Add(uint8(1), flight[wire.HeaderSize:][:h.Length])
	f.Add(uint8(2), auth)
	f.Add(uint8(3), testConfig().Settings(0).tlv().Value)
	f.Fuzz(func(t *testing.T, state uint8, payload []byte) {
		m, h := NewServer(testConfig()), wire.Header{Type: wire.TypeClientHello, Length: uint32(len(payload))}
		var key *crypt.Key
		switch state % 4 {
		case 1:
			m, _, _ = NewClient(testConfig())
			h.Type = wire.TypeServerHello
		case 2:
			m, _, key = upToClientAuth(t)
		case 3:
			if s, err := parseSettings(payload); err == nil {
				require.NotZero(t, s.Window)
			}
			return
		}
		frame := append(h.Append(nil), payload...)
		if key != nil {
			frame = key.Seal(nil, wire.Header{Type: wire.TypeClientAuth}, nil, payload)
		}
		if _, err := m.Handle(frame); err != nil {
			require.IsType(t, new(wire.Fault), err)
		}
		require.Nil(t, m.Result())
	})
}
