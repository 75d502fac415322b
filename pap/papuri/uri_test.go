package papuri_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/papuri"
)

const draftDID = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK"

// The first seven are the examples of section 15.2.
var wellFormed = map[string]papuri.URI{
	"pap://chrysalis.example.com/agents/arxiv/SearchAction?query=quantum%20computing": {Scheme: "pap", Kind: papuri.KindRegistry, Authority: "chrysalis.example.com", Slug: "arxiv", Action: "schema:SearchAction", Params: url.Values{"query": {"quantum computing"}}},
	"pap://" + draftDID + "/SearchAction":                                             {Scheme: "pap", Kind: papuri.KindDID, Authority: draftDID, Action: "schema:SearchAction"},
	"pap://arxiv/SearchAction?query=quantum%20computing":                              {Scheme: "pap", Kind: papuri.KindCatalog, Authority: "arxiv", Action: "schema:SearchAction", Params: url.Values{"query": {"quantum computing"}}},
	"pap://wikipedia/ReadAction?name=Rust%20programming":                              {Scheme: "pap", Kind: papuri.KindCatalog, Authority: "wikipedia", Action: "schema:ReadAction", Params: url.Values{"name": {"Rust programming"}}},
	"pap://receipt/RCP_abc123":                                                        {Scheme: "pap", Kind: papuri.KindSpecial, Authority: "receipt", Path: []string{"RCP_abc123"}},
	"pap+https://api.example.com/agents/bookings/BuyAction?offer=flight-abc":          {Scheme: "pap+https", Kind: papuri.KindRegistry, Authority: "api.example.com", Slug: "bookings", Action: "schema:BuyAction", Params: url.Values{"offer": {"flight-abc"}}},
	"pap+wss://stream.example.com/agents/feed/ListenAction":                           {Scheme: "pap+wss", Kind: papuri.KindRegistry, Authority: "stream.example.com", Slug: "feed", Action: "schema:ListenAction"},

	"pap://settings":                                                    {Scheme: "pap", Kind: papuri.KindSpecial, Authority: "settings"},
	"pap://canvas/c1/b2":                                                {Scheme: "pap", Kind: papuri.KindSpecial, Authority: "canvas", Path: []string{"c1", "b2"}},
	"pap://localhost/agents/a/ReadAction":                               {Scheme: "pap", Kind: papuri.KindRegistry, Authority: "localhost", Slug: "a", Action: "schema:ReadAction"},
	"pap://127.0.0.1:8443/agents/a/ReadAction":                          {Scheme: "pap", Kind: papuri.KindRegistry, Authority: "127.0.0.1:8443", Slug: "a", Action: "schema:ReadAction"},
	"pap://[::1]/agents/a/ReadAction":                                   {Scheme: "pap", Kind: papuri.KindRegistry, Authority: "[::1]", Slug: "a", Action: "schema:ReadAction"},
	"pap://a/ReadAction?schema:name=%C3%A9%26%3D%2B%3F%23&schema:name=": {Scheme: "pap", Kind: papuri.KindCatalog, Authority: "a", Action: "schema:ReadAction", Params: url.Values{"schema:name": {"é&=+?#", ""}}},
}

func TestParse(t *testing.T) {
	for text, want := range wellFormed {
		got, err := papuri.Parse(text)
		require.NoError(t, err, text)
		require.Equal(t, want, *got)
		require.Equal(t, text, got.String())
	}
	got, err := papuri.Parse("PAP://ArXiv/SearchAction?query=c++")
	require.NoError(t, err)
	require.Equal(t, "pap://arxiv/SearchAction?query=c%2B%2B", got.String(), "a plus is no space")
}

func TestParseRefuses(t *testing.T) {
	for _, text := range []string{
		"", "https://a.example/agents/a/ReadAction", "pap+http://a.example/agents/a/ReadAction", "pap:arxiv/ReadAction", " pap://a/ReadAction",
		"pap://", "pap://arxiv", "pap://arxiv/", "pap://arxiv/readAction", "pap://arxiv/ReadAction/", "pap://arxiv/agents/a/ReadAction",
		"pap://arxiv:80/ReadAction", "pap://%73ettings/keys", "pap://ſettings/keys", "pap://a/ReadAction#top", "pap://a/ReadAction\n",
		"pap://did:web:a.example/ReadAction", "pap://did:key:z6Mk/ReadAction", "pap://" + strings.ToLower(draftDID) + "/ReadAction",
		"pap://a.example/ReadAction", "pap://a.example/agent/a/ReadAction", "pap://a.example/agents/../ReadAction", "pap://a.example/agents/a%2Fb/ReadAction",
		"pap://user@a.example/agents/a/ReadAction", "pap://a..example/agents/a/ReadAction", "pap://a.example:0/agents/a/ReadAction",
		"pap://a.example:65536/agents/a/ReadAction", "pap://127.1/agents/a/ReadAction", "pap://::1/agents/a/ReadAction", "pap://[1.2.3.4]/agents/a/ReadAction",
		"pap://receipt", "pap://canvas/one", "pap://settings/a/b",
		"pap://a/ReadAction?", "pap://a/ReadAction?name", "pap://a/ReadAction?=v", "pap://a/ReadAction?name=a b", "pap://a/ReadAction?name=%zz", "pap://a/ReadAction?name=%ff",
	} {
		_, err := papuri.Parse(text)
		require.ErrorIs(t, err, pap.ErrMalformed, "%q", text)
	}
	_, err := papuri.Parse("pap://a/ReadAction?name=" + strings.Repeat("x", papuri.MaxLength))
	require.ErrorIs(t, err, pap.ErrLimit)
}

func TestLinks(t *testing.T) {
	links, err := papuri.Links([]byte(`{
		"pap://name/ReadAction": "see pap://inside/ReadAction",
		"url": "pap://arxiv/SearchAction",
		"more": ["https://a.example", {"deep": "pap+wss://a.example/agents/a/ListenAction"}, "pap://broken"],
		"special": ["pap://settings/keys", "PAP://Receipt/1", "pap://settings/a/b#c", "pap://receipt?x", "\u0070ap://canvas/a/b"]
	}`), draftDID)
	require.NoError(t, err)
	require.Equal(t, []papuri.Link{
		{Text: "pap://arxiv/SearchAction", Agent: draftDID},
		{Text: "pap+wss://a.example/agents/a/ListenAction", Agent: draftDID},
		{Text: "pap://broken", Agent: draftDID},
	}, links)

	_, err = papuri.Links([]byte(`{"a":`), draftDID)
	require.ErrorIs(t, err, pap.ErrMalformed)
	_, err = papuri.Links([]byte(`[`+strings.Repeat(`"pap://a/A",`, papuri.MaxLinks+1)+`0]`), draftDID)
	require.ErrorIs(t, err, pap.ErrLimit)
}

func FuzzParse(f *testing.F) {
	for text := range wellFormed {
		f.Add(text)
	}
	f.Add(`{"a":["pap://settings","pap://a/A"]}`)
	f.Fuzz(func(t *testing.T, text string) {
		if u, err := papuri.Parse(text); err == nil && len(u.String()) <= papuri.MaxLength {
			again, err := papuri.Parse(u.String())
			require.NoError(t, err)
			require.Equal(t, u, again)
		}
		links, _ := papuri.Links([]byte(text), draftDID)
		for _, link := range links {
			if u, err := papuri.Parse(link.Text); err == nil {
				require.NotEqual(t, papuri.KindSpecial, u.Kind)
			}
		}
	})
}
