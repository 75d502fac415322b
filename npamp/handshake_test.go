package npamp_test

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/npamp"
)

func attempt(t *testing.T, client, server npamp.Config) outcome {
	c, s := npamp.Pipe()
	return handshake(t, client, server, c, s)
}

func TestEveryProfileInEveryRevision(t *testing.T) {
	for _, revision := range []npamp.Revision{npamp.Draft00, npamp.Draft01, npamp.Draft02} {
		for profile, channels := range map[npamp.Profile]int{npamp.Standard: 14, npamp.High: 19, npamp.Sovereign: 20} {
			bubble(t, fmt.Sprint(revision, profile), func(t *testing.T) {
				client, server := pair(t, npamp.Config{Profile: profile, Revisions: []npamp.Revision{revision}})
				kem, key := "X25519MLKEM1024", 0
				if profile == npamp.Standard {
					kem, key = "X25519MLKEM768", 1
				} else if revision == npamp.Draft02 {
					kem = "SecP384r1MLKEM1024"
				}
				state := client.State()
				require.Len(t, state.Channels, channels)
				require.NotZero(t, state.ID)
				require.Equal(t, npamp.State{
					Peer: clientID.KeyIDs()[key], Profile: profile, Revision: revision, KEM: kem,
					Channels: state.Channels, MessageSize: npamp.MaxMessageSize, Extended: true, ID: state.ID,
				}, server.State())
				require.Equal(t, serverID.KeyIDs()[key], state.Peer)
				for _, ch := range state.Channels {
					for _, text := range []string{"under the first suite", "and the second"} {
						send(t, client, ch, text)
						expect(t, server, ch, text)
					}
				}
			})
		}
	}
}

func TestNegotiation(t *testing.T) {
	bubble(t, "a listener tells Draft00 by its offer", func(t *testing.T) {
		o := attempt(t, modes["Draft00"], npamp.Config{})
		require.Equal(t, npamp.Draft00, o.server.State().Revision)
	})
	bubble(t, "the server takes the highest profile on offer", func(t *testing.T) {
		o := attempt(t, npamp.Config{MaxProfile: npamp.Sovereign}, npamp.Config{MaxProfile: npamp.High})
		require.Equal(t, npamp.High, o.client.State().Profile)
	})
	bubble(t, "High signs with the kind of key that is pinned", func(t *testing.T) {
		o := attempt(t, npamp.Config{Profile: npamp.High, TrustedKeys: serverID.KeyIDs()[1:]}, npamp.Config{})
		require.Equal(t, serverID.KeyIDs()[1], o.client.State().Peer)
	})
	for _, minimum := range []npamp.Profile{npamp.High, npamp.Sovereign} {
		bubble(t, "downgrade from "+minimum.String(), func(t *testing.T) {
			o := attempt(t, npamp.Config{Profile: minimum - 1}, npamp.Config{Profile: minimum})
			require.ErrorIs(t, o.serverErr, npamp.ErrDowngradeDetected)
			require.ErrorContains(t, o.clientErr, "no revision, profile or kind of key")
		})
	}
	bubble(t, "nothing in common", func(t *testing.T) {
		o := attempt(t, npamp.Config{Profile: npamp.Sovereign}, npamp.Config{MaxProfile: npamp.High})
		require.ErrorIs(t, o.serverErr, npamp.ErrNegotiation)
		o = attempt(t, modes["Draft00"], npamp.Config{Revisions: []npamp.Revision{npamp.Draft01}})
		require.ErrorIs(t, o.serverErr, npamp.ErrNegotiation)
	})
	bubble(t, "channels are those of both sides", func(t *testing.T) {
		o := attempt(t,
			npamp.Config{Channels: []npamp.Channel{0x20, npamp.ChannelAudit, npamp.ChannelSpatial, npamp.ChannelMemory, npamp.ChannelBridge}},
			npamp.Config{Channels: []npamp.Channel{0x20, npamp.ChannelAudit, npamp.ChannelSpatial, npamp.ChannelMemory, 0x21}})
		require.Equal(t, []npamp.Channel{npamp.ChannelControl, npamp.ChannelMemory, npamp.ChannelAudit, 0x20}, o.client.State().Channels)
		require.Equal(t, o.client.State().Channels, o.server.State().Channels)
		require.ErrorIs(t, o.client.Send(t.Context(), npamp.Message{Channel: npamp.ChannelBridge}), npamp.ErrUnknownChannel)
		_, err := o.client.OpenStream(t.Context())
		require.ErrorIs(t, err, npamp.ErrUnknownChannel)
	})
	bubble(t, "all 64 channels", func(t *testing.T) {
		var cfg npamp.Config
		for i := range npamp.Channel(63) {
			cfg.Channels = append(cfg.Channels, 0x100+i)
		}
		client, server := pair(t, cfg)
		for _, ch := range slices.Backward(cfg.Channels) {
			send(t, client, ch, ch.String())
			expect(t, server, ch, ch.String())
		}
	})
}

func TestTrust(t *testing.T) {
	stranger := must(npamp.GenerateIdentity())
	bubble(t, "an untrusted server never learns who called", func(t *testing.T) {
		o := attempt(t, npamp.Config{}, npamp.Config{Identity: stranger, VerifyPeer: func(context.Context, npamp.KeyID, npamp.Profile) error {
			t.Error("the client's key was revealed")
			return nil
		}})
		require.ErrorIs(t, o.clientErr, npamp.ErrUntrustedPeer)
		requireRemote(t, o.serverErr, npamp.ErrDecryptFailed)
	})
	bubble(t, "an untrusted client is told", func(t *testing.T) {
		var events []npamp.Event
		o := attempt(t, npamp.Config{Identity: stranger}, npamp.Config{OnEvent: func(e npamp.Event) { events = append(events, e) }})
		require.ErrorIs(t, o.serverErr, npamp.ErrUntrustedPeer)
		_, err := o.client.Ping(t.Context())
		requireRemote(t, err, npamp.ErrDecryptFailed)
		require.Len(t, events, 1)
		require.Equal(t, npamp.EventHandshakeFailed, events[0].Kind)
	})
	bubble(t, "a pinned peer must pass VerifyPeer too, whose reason stays local", func(t *testing.T) {
		revoked := errors.New("revoked by the registry")
		o := attempt(t, npamp.Config{}, npamp.Config{TrustedKeys: clientID.KeyIDs(), VerifyPeer: func(context.Context, npamp.KeyID, npamp.Profile) error { return revoked }})
		require.ErrorIs(t, o.serverErr, revoked)
		require.ErrorIs(t, o.serverErr, npamp.ErrUntrustedPeer)
		require.NotContains(t, o.client.Err().Error(), "registry")
	})
	bubble(t, "a pinned key without its private half", func(t *testing.T) {
		thief := must(npamp.NewIdentity(signer{rawKey.Public(), func() ([]byte, error) { return make([]byte, 64), nil }}))
		o := attempt(t, npamp.Config{Identity: thief}, npamp.Config{TrustedKeys: thief.KeyIDs()})
		require.ErrorIs(t, o.serverErr, npamp.ErrDecryptFailed)
		o = attempt(t, npamp.Config{TrustedKeys: thief.KeyIDs()}, npamp.Config{Identity: thief})
		require.ErrorIs(t, o.clientErr, npamp.ErrDecryptFailed)
	})
	bubble(t, "a signer that fails", func(t *testing.T) {
		broken := must(npamp.NewIdentity(signer{rawKey.Public(), func() ([]byte, error) { return nil, io.ErrNoProgress }}))
		o := attempt(t, npamp.Config{Identity: broken}, npamp.Config{})
		require.ErrorIs(t, o.clientErr, npamp.ErrUnavailable)
		require.ErrorIs(t, o.clientErr, io.ErrNoProgress)
	})
}

type signer struct {
	public crypto.PublicKey
	sign   func() ([]byte, error)
}

func (s signer) Public() crypto.PublicKey                                  { return s.public }
func (s signer) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return s.sign() }

// Each TLV of each hello, and each AUTH frame, is changed in turn.
func TestAnyChangeFailsTheHandshake(t *testing.T) {
	type change struct {
		frameType uint16
		apply     func(payload []byte) []byte
	}
	editTLV := func(tlvType uint16, edit func([]byte) []byte) func([]byte) []byte {
		return func(payload []byte) []byte {
			list := must(wire.Draft01.ParseTLVs(payload))
			i := slices.IndexFunc(list, func(t wire.TLV) bool { return t.Type == tlvType })
			if list[i].Value = edit(list[i].Value); list[i].Value == nil {
				list = slices.Delete(list, i, i+1)
			}
			return wire.AppendTLVs(nil, list...)
		}
	}
	flip := func(b []byte) []byte { b[len(b)-1] ^= 1; return b }
	extend := func(b []byte) []byte { return wire.AppendTLVs(b, wire.TLV{Type: 0x7000}) }
	changes := map[string]change{
		"Sovereign stripped":  {wire.TypeClientHello, editTLV(wire.TLVProfileOffer, func(b []byte) []byte { return b[1:] })},
		"extension stripped":  {wire.TypeClientHello, editTLV(wire.TLVAEADOffer, func(b []byte) []byte { return b[:4] })},
		"settings stripped":   {wire.TypeServerHello, editTLV(wire.TLVSettings, func([]byte) []byte { return nil })},
		"suites swapped":      {wire.TypeServerHello, editTLV(wire.TLVAEADSelect, func(b []byte) []byte { return slices.Concat(b[2:], b[:2]) })},
		"client's TLV added":  {wire.TypeClientHello, extend},
		"server's TLV added":  {wire.TypeServerHello, extend},
		"SERVER_AUTH flipped": {wire.TypeServerAuth, flip},
		"CLIENT_AUTH flipped": {wire.TypeClientAuth, flip},
	}
	for frameType, tlvs := range map[uint16][]uint16{wire.TypeClientHello: {1, 3, 5, 7, 12}, wire.TypeServerHello: {2, 4, 6, 8, 13, wire.TLVSettings}} {
		for _, tlvType := range tlvs {
			changes[fmt.Sprintf("TLV %#x flipped", tlvType)] = change{frameType, editTLV(tlvType, flip)}
		}
	}
	for name, c := range changes {
		bubble(t, name, func(t *testing.T) {
			meddle := func(h wire.Header, frame []byte) [][]byte {
				if h.Type == c.frameType {
					payload := c.apply(frame[wire.HeaderSize:])
					h.Length = uint32(len(payload))
					frame = append(h.Append(nil), payload...)
				}
				return [][]byte{frame}
			}
			clientEnd, serverEnd := meddled(meddle, meddle)
			o := handshake(t, npamp.Config{MaxProfile: npamp.Sovereign}, npamp.Config{}, clientEnd, serverEnd)
			require.Nil(t, o.server)
			refusals := []error{npamp.ErrDecryptFailed, npamp.ErrDowngradeDetected, npamp.ErrNegotiation, npamp.ErrMalformed}
			require.True(t, slices.ContainsFunc(refusals, func(code error) bool { return errors.Is(o.clientErr, code) || errors.Is(o.serverErr, code) }), "%v; %v", o.clientErr, o.serverErr)
			if c.frameType != wire.TypeClientAuth {
				require.Nil(t, o.client)
			}
		})
	}
}

func TestBadFirstFrame(t *testing.T) {
	critical := wire.AppendTLVs(nil, wire.TLV{Type: 0x8001})
	for name, c := range map[string]struct {
		input []byte
		want  npamp.Code
	}{
		"HTTP":           {[]byte("GET / HTTP/1.1\r\nHost: agent.example\r\n\r\n"), npamp.ErrMalformed},
		"oversize":       {wire.Header{Type: wire.TypeClientHello, Length: 17 << 10}.Append(nil), npamp.ErrTooLarge},
		"not a hello":    {wire.Header{Type: wire.TypePing}.Append(nil), npamp.ErrUnexpectedMessage},
		"empty hello":    {wire.Header{Type: wire.TypeClientHello}.Append(nil), npamp.ErrMalformed},
		"critical TLV":   {append(wire.Header{Type: wire.TypeClientHello, Length: 4}.Append(nil), critical...), npamp.ErrUnknownCriticalTLV},
		"half of a word": {[]byte("NP"), npamp.ErrHandshakeTimeout},
	} {
		bubble(t, name, func(t *testing.T) {
			client, server := npamp.Pipe()
			go func() { _, _ = client.Write(c.input) }()
			start := time.Now()
			_, err := endpoint(t, npamp.Config{}, serverID, clientID).Server(t.Context(), server)
			require.ErrorIs(t, err, c.want)
			require.Equal(t, c.want == npamp.ErrHandshakeTimeout, time.Since(start) > 0)
		})
	}
}

func TestTLSOlderThan13IsRefused(t *testing.T) {
	serverTLS, clientTLS := testcert.Configs(t)
	serverTLS.NextProtos, clientTLS.NextProtos, clientTLS.MaxVersion = []string{"n-pamp/2"}, []string{"n-pamp/2"}, tls.VersionTLS12
	l := must(tls.Listen("tcp", "127.0.0.1:0", serverTLS))
	defer l.Close()
	client := tls.Client(must(net.Dial("tcp", l.Addr().String())), clientTLS)
	o := handshake(t, npamp.Config{}, npamp.Config{}, client, must(l.Accept()))
	for _, err := range []error{o.clientErr, o.serverErr} {
		require.ErrorIs(t, err, npamp.ErrNegotiation)
		require.ErrorContains(t, err, "older than TLS 1.3")
	}
}

func TestHandshakeHeedsItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		c, _ := npamp.Pipe()
		_, err := endpoint(t, npamp.Config{}, clientID, serverID).Client(ctx, c)
		require.ErrorIs(t, err, context.Canceled)
	})
}

func TestReadOnlyAssociation(t *testing.T) {
	const query, update = 0x0100, 0x0101
	guarded := npamp.Config{Profile: npamp.High, AllowReadOnly: func(ch npamp.Channel, frameType uint16) bool {
		return ch == npamp.ChannelMemory && frameType == query
	}}
	for name, violate := range map[string]func(*testing.T, *npamp.Association){
		"message": func(t *testing.T, low *npamp.Association) {
			require.NoError(t, low.Send(t.Context(), npamp.Message{Channel: npamp.ChannelMemory, Type: update}))
		},
		"stream": func(t *testing.T, low *npamp.Association) {
			_, err := low.OpenStream(t.Context())
			requireRemote(t, err, npamp.ErrUnexpectedMessage)
		},
	} {
		bubble(t, name, func(t *testing.T) {
			o := attempt(t, npamp.Config{}, guarded)
			require.True(t, o.server.State().ReadOnly)
			for _, ch := range []npamp.Channel{npamp.ChannelDiscovery, npamp.ChannelMemory} {
				send(t, o.client, ch, "what is there?")
				expect(t, o.server, ch, "what is there?")
			}
			require.ErrorIs(t, o.server.Send(t.Context(), npamp.Message{Channel: npamp.ChannelCommerce}), npamp.ErrReadOnly)
			violate(t, o.client)
			_, err := o.server.Receive(t.Context())
			require.ErrorIs(t, err, npamp.ErrUnexpectedMessage)
		})
	}
	bubble(t, "a peer at the profile is not restricted", func(t *testing.T) {
		require.False(t, attempt(t, npamp.Config{Profile: npamp.High}, guarded).server.State().ReadOnly)
	})
	bubble(t, "a client may admit a lower server", func(t *testing.T) {
		require.True(t, attempt(t, guarded, npamp.Config{MaxProfile: npamp.Standard}).client.State().ReadOnly)
	})
}
