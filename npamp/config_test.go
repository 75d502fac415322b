package npamp_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp"
)

func TestBadConfigSaysWhatToSet(t *testing.T) {
	for want, spoil := range map[string]func(*npamp.Config){
		"Config.Identity":                  func(c *npamp.Config) { c.Identity = new(npamp.Identity) },
		"TrustedKeys or Config.VerifyPeer": func(c *npamp.Config) { c.TrustedKeys = []npamp.KeyID{} },
		"zero KeyID":                       func(c *npamp.Config) { c.TrustedKeys = make([]npamp.KeyID, 1) },
		"no kind of key":                   func(c *npamp.Config) { c.Profile, c.Identity = npamp.Sovereign, must(npamp.NewIdentity(rawKey)) },
		"MaxProfile":                       func(c *npamp.Config) { c.Profile, c.MaxProfile = npamp.High, npamp.Standard },
		"Revision(9)":                      func(c *npamp.Config) { c.Revisions = []npamp.Revision{9} },
		"0x0014 is reserved":               func(c *npamp.Config) { c.Channels = []npamp.Channel{0x14} },
		"0xf000 is reserved":               func(c *npamp.Config) { c.Compress = []npamp.Channel{0xf000} },
		"KeyFrames":                        func(c *npamp.Config) { c.Rotation.KeyFrames = 1 },
		"MessageSize must":                 func(c *npamp.Config) { c.Limits.MessageSize = 16 << 20 },
		"ReceiveBuffer":                    func(c *npamp.Config) { c.Limits.ReceiveBuffer = 4 << 20 },
		"between 1 and 60 s":               func(c *npamp.Config) { c.Limits.CloseTimeout = time.Hour },
	} {
		cfg := npamp.Config{Identity: clientID, TrustedKeys: serverID.KeyIDs()}
		spoil(&cfg)
		_, err := npamp.NewEndpoint(cfg)
		require.ErrorIs(t, err, npamp.ErrConfig, want)
		require.ErrorContains(t, err, want)
	}
}

func TestNamesAsText(t *testing.T) {
	var v struct {
		Channels []npamp.Channel
		Profile  npamp.Profile
		Revision npamp.Revision
	}
	require.NoError(t, json.Unmarshal([]byte(`{"Channels":["spatial","0x0020","012"],"Profile":"HIGH","Revision":"draft02"}`), &v))
	require.JSONEq(t, `{"Channels":["Spatial","0x0020","Stream"],"Profile":"High","Revision":"Draft02"}`, string(must(json.Marshal(v))))
	require.ErrorIs(t, v.Channels[0].UnmarshalText([]byte("65536")), npamp.ErrMalformed)
	require.ErrorIs(t, v.Profile.UnmarshalText([]byte("low")), npamp.ErrMalformed)
}

var uris = map[string]npamp.URI{
	"npamp://agent.example":               {Host: "agent.example"},
	"npamp://[::1]:7400/a%20b/c?q=%C3%A9": {Host: "::1", Port: 7400, Path: "/a%20b/c", Query: "q=%C3%A9"},
	"npamp://[fe80::1%25eth0]":            {Host: "fe80::1%eth0"},
}

func TestURI(t *testing.T) {
	for text, want := range uris {
		require.Equal(t, want, must(npamp.ParseURI(text)))
		require.Equal(t, text, want.String())
	}
	for _, bad := range []string{
		"", "https://a", "npamp:a", "npamp://", "npamp://:1", "npamp://u@a", "npamp://a#f", "npamp://a:0", "npamp://a:65536", "npamp://a/é", "npamp://a?b c",
		"npamp://::1", "npamp://::1:7400", "npamp://C::1]:740", "npamp://a]", "npamp://a:1:2", "npamp://[a]", "npamp://[127.0.0.1]",
	} {
		_, err := npamp.ParseURI(bad)
		require.ErrorIs(t, err, npamp.ErrMalformed, bad)
	}
}

func FuzzParseURI(f *testing.F) {
	for text := range uris {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if uri, err := npamp.ParseURI(text); err == nil {
			require.Equal(t, uri, must(npamp.ParseURI(uri.String())))
		}
	})
}

func FuzzParseFrame(f *testing.F) {
	f.Add(append(wire.Header{Type: wire.TypeKeyUpdate, Length: 12}.Append(nil), marker(wire.TLVKeyUpdate, 1)...))
	f.Add(marker(wire.TLVKeyUpdate, 1))
	f.Fuzz(func(t *testing.T, b []byte) {
		if frame, err := npamp.ParseFrame(b); err == nil {
			h := wire.Header{Flags: b[4], Type: frame.Type, Channel: uint16(frame.Channel), Seq: frame.Sequence, Length: uint32(len(frame.Payload))}
			require.Equal(t, b, append(h.Append(nil), frame.Payload...))
		}
		if list, err := npamp.ParseTLVs(b, npamp.Draft01); err == nil {
			again := []byte{}
			for _, tlv := range list {
				again = wire.AppendTLVs(again, wire.TLV(tlv))
			}
			require.Equal(t, string(b), string(again))
		}
	})
}
