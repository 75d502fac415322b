package papuri_test

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/diddoc"
	"github.com/agentproto/agentproto/pap/internal/paptest"
	"github.com/agentproto/agentproto/pap/papdial"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/pap/papuri"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var agent = paptest.DID("agent")

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newRegistry hosts the agent as "echo", and returns a configuration that may reach it.
func newRegistry(t *testing.T) (host string, tap *paptest.Tap, cfg papuri.Config) {
	mux := http.NewServeMux()
	serve := func(slug string, body []byte) {
		mux.HandleFunc("GET /agents/"+slug+"/{$}", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })
	}
	serve("echo", paptest.JSON(t, diddoc.Document{ID: agent}))
	serve("page", []byte("<html>"))
	serve("huge", make([]byte, 65<<10))
	mux.Handle("/agents/moved/", http.RedirectHandler("/agents/echo/", http.StatusFound))
	mux.Handle("/agents/echo/", http.StripPrefix("/agents/echo", must(paphttp.NewHandler(paphttp.HandlerConfig{Receiver: paptest.Receiver(t, pap.ReceiverConfig{})}))))
	tap = &paptest.Tap{Handler: mux}
	s := paptest.ServeTLS(t, tap)
	return s.Listener.Addr().String(), tap, papuri.Config{TLSConfig: s.Client().Transport.(*http.Transport).TLSClientConfig, AllowAddress: netip.Addr.IsLoopback}
}

func TestRegistryURIRunsASession(t *testing.T) {
	host, _, cfg := newRegistry(t)
	resolver := must(papuri.NewResolver(cfg))
	target := must(resolver.Resolve(t.Context(), "pap://"+host+"/agents/echo/SearchAction?query=a%22%2C%22b+c&about=1&about=2"))
	route := must(must(papdial.NewDialer(papdial.Config{TLSConfig: cfg.TLSConfig, AllowAddress: cfg.AllowAddress})).Choose(target.Document))
	initiator := paptest.Initiator(t, pap.InitiatorConfig{})
	tx, err := initiator.Run(t.Context(), route, target.Request())
	require.NoError(t, err)
	require.JSONEq(t, `{"query":"a\",\"b+c","about":["1","2"]}`, string(tx.Result))

	target = must(resolver.Resolve(t.Context(), "pap://"+host+"/agents/echo/BuyAction"))
	_, err = initiator.Run(t.Context(), route, target.Request())
	require.ErrorIs(t, err, pap.ErrNotPermitted, "a URI grants nothing")
}

func TestRegistryFailures(t *testing.T) {
	host, tap, cfg := newRegistry(t)
	_, err := must(papuri.NewResolver(papuri.Config{TLSConfig: cfg.TLSConfig})).Resolve(t.Context(), "pap://"+host+"/agents/echo/SearchAction")
	require.ErrorIs(t, err, addrfilter.ErrRefused)
	require.Empty(t, tap.Seen())
	for slug, want := range map[string]pap.Code{"none": pap.ErrTransport, "moved": pap.ErrTransport, "page": pap.ErrMalformed, "huge": pap.ErrLimit} {
		text := "pap://" + host + "/agents/" + slug + "/SearchAction"
		_, err := must(papuri.NewResolver(cfg)).Resolve(t.Context(), text)
		require.ErrorIs(t, err, papuri.ErrUnresolved)
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, text)
	}
}

func TestLocalSteps(t *testing.T) {
	reader := paptest.DID("reader")
	documents := diddoc.Static{agent: {ID: agent}, reader: {ID: reader}}
	resolver := must(papuri.NewResolver(papuri.Config{Documents: documents, Catalog: []papuri.Entry{
		{Name: "ArXiv", Agent: reader, Capabilities: []string{"schema:ReadAction"}},
		{Name: "arxiv", Agent: agent, Capabilities: []string{"schema:ReadAction", paptest.Search}},
	}}))
	for text, want := range map[string]*diddoc.Document{
		"pap://settings/keys": nil, "pap://" + string(agent) + "/BuyAction": documents[agent],
		"pap://ARXIV/ReadAction": documents[reader], "pap://arxiv/SearchAction": documents[agent],
	} {
		require.Equal(t, want, must(resolver.Resolve(t.Context(), text)).Document, text)
	}
	for _, text := range []string{"pap://arxiv/BuyAction", "pap://other/ReadAction", "pap://" + draftDID + "/ReadAction"} {
		_, err := resolver.Resolve(t.Context(), text)
		require.ErrorIs(t, err, papuri.ErrUnresolved, text)
	}
	for _, e := range []papuri.Entry{{Name: "Settings", Agent: agent}, {Name: "a.b", Agent: agent}, {Name: "localhost", Agent: agent}, {Name: "a"}} {
		_, err := papuri.NewResolver(papuri.Config{Catalog: []papuri.Entry{e}})
		require.ErrorIs(t, err, pap.ErrConfig, e.Name)
	}
}

// oneDocument answers every DID with the agent's document.
type oneDocument struct{}

func (oneDocument) Resolve(context.Context, pap.DID) (*diddoc.Document, error) {
	return &diddoc.Document{ID: agent}, nil
}

func TestDocumentOfAnotherDIDIsRefused(t *testing.T) {
	_, err := must(papuri.NewResolver(papuri.Config{Documents: oneDocument{}})).Resolve(t.Context(), "pap://"+draftDID+"/ReadAction")
	require.ErrorIs(t, err, pap.ErrDID)
}

func TestRecaptureIsNeverDowngraded(t *testing.T) {
	host, tap, cfg := newRegistry(t)
	cfg.Confirm = func(context.Context, papuri.Link) (bool, error) {
		t.Error("the principal was asked about a link that cannot be followed")
		return true, nil
	}
	resolver := must(papuri.NewResolver(cfg))
	for _, scheme := range []string{"pap+https", "pap+wss", "PAP+HTTPS"} {
		text := scheme + "://" + host + "/agents/echo/SearchAction"
		_, err := resolver.Resolve(t.Context(), text)
		require.ErrorIs(t, err, papuri.ErrRecapture)
		_, err = resolver.Follow(t.Context(), papuri.Link{Text: text, Agent: agent})
		require.ErrorIs(t, err, papuri.ErrRecapture)
	}
	require.Empty(t, tap.Seen())
}

func TestAgentsLinksNeedConsent(t *testing.T) {
	host, tap, cfg := newRegistry(t)
	link := papuri.Link{Text: "pap://" + host + "/agents/echo/SearchAction", Agent: agent}
	var shown []papuri.Link
	answering := func(ok bool, err error) *papuri.Resolver {
		cfg.Confirm = func(_ context.Context, l papuri.Link) (bool, error) { shown = append(shown, l); return ok, err }
		return must(papuri.NewResolver(cfg))
	}
	nobody := must(papuri.NewResolver(cfg))
	for _, resolver := range []*papuri.Resolver{nobody, answering(false, nil), answering(true, errors.New("no screen"))} {
		_, err := resolver.Follow(t.Context(), link)
		require.ErrorIs(t, err, papuri.ErrUnconfirmed)
	}
	require.Empty(t, tap.Seen(), "nothing is looked up first")

	shown = nil
	for _, text := range []string{"pap://settings/keys", "PAP://Receipt/1", "pap+https://canvas/a/b", "pap://settings/a/b/c"} {
		_, err := answering(true, nil).Follow(t.Context(), papuri.Link{Text: text, Agent: agent})
		require.ErrorIs(t, err, papuri.ErrSpecialLink, text)
	}
	require.Equal(t, agent, must(answering(true, nil).Follow(t.Context(), link)).Document.ID)
	require.Equal(t, []papuri.Link{link}, shown)
}
