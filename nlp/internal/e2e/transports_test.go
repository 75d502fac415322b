//go:build unix

package e2e

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
	"github.com/agentproto/agentproto/nlp/nlpmcp"
)

// transports holds each way to reach a site with a Client.
var transports = map[string]func(*site, nlp.Credential) *nlp.Client{
	"pipe": (*site).pipe, "https": (*site).https, "socket": (*site).socket, "stdio": (*site).stdio,
}

// background runs serve until the test ends.
func (s *site) background(serve func(context.Context) error) {
	served := make(chan error, 1)
	go func() { served <- serve(s.t.Context()) }()
	s.t.Cleanup(func() { require.NoError(s.t, <-served) })
}

func listen(s *site) net.Listener {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(s.t, err)
	return ln
}

// serveHTTPS serves on ln, under a certificate for loopback and the site's domain.
func (s *site) serveHTTPS(ln net.Listener) {
	s.http.Server, s.http.Now, s.http.Logger = s.server, s.now, s.provider.Logger
	handler, err := nlphttp.NewHandler(s.http)
	require.NoError(s.t, err)
	names := append([]string{"127.0.0.1"}, strings.Fields(s.provider.Domain)...)
	cfg := &tls.Config{Certificates: []tls.Certificate{s.ca.Issue(s.t, names...)}}
	s.url = "https://" + ln.Addr().String()
	s.background(func(ctx context.Context) error { return handler.Serve(ctx, ln, cfg) })
}

// httpClient starts the site's HTTPS server if need be, and returns a client
// that notes each response whole.
func (s *site) httpClient(certificates ...tls.Certificate) *http.Client {
	if s.url == "" {
		s.serveHTTPS(listen(s))
	}
	base := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: s.ca.Pool, Certificates: certificates}, ExpectContinueTimeout: time.Minute}
	s.t.Cleanup(base.CloseIdleConnections)
	return &http.Client{Transport: tapTransport{base, &s.sent}}
}

type tapTransport struct {
	http.RoundTripper
	to *transcript
}

func (t tapTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	res, err := t.RoundTripper.RoundTrip(r)
	if err == nil {
		note(t.to, res.Header)
		res.Body = tapped(res.Body, t.to)
	}
	return res, err
}

// A noting transport notes each reply as its user gets it, after decoding.
type noting struct {
	nlp.Transport
	to *transcript
}

func (n noting) RoundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	reply, err := n.Transport.RoundTrip(ctx, m)
	if note(n.to, err); err == nil {
		note(n.to, reply.Payload)
		if r, ok := reply.Payload.(*nlp.ActionResponse); ok && r.Result != nil {
			_, _ = io.WriteString(n.to, r.Result.Stdout+r.Result.Stderr)
		}
	}
	return reply, err
}

func (n noting) Notices() <-chan *nlp.RotationNotification {
	return n.Transport.(interface {
		Notices() <-chan *nlp.RotationNotification
	}).Notices()
}

func (s *site) client(transport nlp.Transport, err error) *nlp.Client {
	s.t.Helper()
	require.NoError(s.t, err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: noting{transport, &s.sent}, Now: s.now, Attempts: 1, Logger: s.provider.Logger})
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (s *site) pipe(key nlp.Credential) *nlp.Client {
	return s.client(nlp.Pipe(s.server, nlp.Peer{Credential: key}), nil)
}

func (s *site) https(key nlp.Credential) *nlp.Client {
	client := s.httpClient()
	return s.client(nlphttp.NewTransport(nlphttp.TransportConfig{URL: s.url, Credential: key, HTTPClient: client, Now: s.now}))
}

func (s *site) ipcConfig() nlpipc.Config {
	return nlpipc.Config{Server: s.server, Logger: s.provider.Logger, Now: s.now}
}

func (s *site) serveSocket(cfg nlpipc.Config) (path string) {
	dir, err := os.MkdirTemp("", "nl") // that of the test may be too long for a socket
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path = filepath.Join(dir, "s")
	ln, err := nlpipc.Listen(path)
	require.NoError(s.t, err)
	s.background(func(ctx context.Context) error { return nlpipc.Serve(ctx, tapListener{ln, &s.sent}, cfg) })
	return path
}

func (s *site) socket(key nlp.Credential) *nlp.Client {
	return s.client(nlpipc.Dial(s.t.Context(), nlpipc.DialConfig{Path: s.serveSocket(s.ipcConfig()), Credential: key, Now: s.now}))
}

// streams serves on a pair of operating-system pipes, and returns the agent's ends.
func (s *site) streams(key nlp.Credential) (io.ReadCloser, io.WriteCloser) {
	in, toProvider, err := os.Pipe()
	require.NoError(s.t, err)
	fromProvider, out, err := os.Pipe()
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _, _ = toProvider.Close(), fromProvider.Close() })
	s.background(func(ctx context.Context) error { return nlpipc.ServeStdio(ctx, in, out, key, s.ipcConfig()) })
	return tapped(fromProvider, &s.sent), toProvider
}

func (s *site) stdio(key nlp.Credential) *nlp.Client {
	return s.client(nlpipc.NewTransport(s.streams(key)), nil)
}

// mcp returns a model's session with the site's tools.
func (s *site) mcp(key nlp.Credential) *mcp.ClientSession {
	tools, err := nlpmcp.NewServer(nlpmcp.Config{Client: s.pipe(key), Logger: s.provider.Logger})
	require.NoError(s.t, err)
	near, far := net.Pipe()
	serving, err := tools.Connect(s.t.Context(), &mcp.IOTransport{Reader: far, Writer: tapConn{far, &s.sent}}, nil)
	require.NoError(s.t, err)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(s.t.Context(), &mcp.IOTransport{Reader: near, Writer: near}, nil)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _, _ = session.Close(), serving.Wait() })
	return session
}

// executeTool performs an action through nl_execute_action.
func (s *site) executeTool(session *mcp.ClientSession, action nlp.Action) (*nlp.ActionResponse, error) {
	result, err := session.CallTool(s.t.Context(), &mcp.CallToolParams{Name: "nl_execute_action", Arguments: struct {
		nlp.Action
		ActionType nlp.ActionType `json:"action_type"`
	}{action, action.Type}})
	require.NoError(s.t, err)
	response := new(nlp.ActionResponse)
	require.NoError(s.t, json.Unmarshal([]byte(result.Content[0].(*mcp.TextContent).Text), response))
	require.Equal(s.t, response.Err() != nil, result.IsError)
	return response, response.Err()
}

// A reply is an HTTP response, read with none of this module's code.
type reply struct {
	status int
	header http.Header
	body   []byte
	Error  struct {
		Code, Message, Resolution string
		Detail                    map[string]json.RawMessage
	}
}

// request sends one request. headers are names and values in turn.
func (s *site) request(method, path string, key nlp.Credential, body []byte, headers ...string) reply {
	s.t.Helper()
	return s.requestWith(s.httpClient(), method, path, key, body, headers...)
}

func (s *site) requestWith(client *http.Client, method, path string, key nlp.Credential, body []byte, headers ...string) reply {
	s.t.Helper()
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.url+path, bytes.NewReader(body))
	require.NoError(s.t, err)
	r.Header.Set("Content-Type", "application/nl-protocol+json")
	if !key.IsZero() {
		r.Header.Set("Authorization", "Bearer "+key.Reveal())
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	res, err := client.Do(r)
	require.NoError(s.t, err)
	defer res.Body.Close()
	got := reply{status: res.StatusCode, header: res.Header}
	got.body, err = io.ReadAll(res.Body)
	require.NoError(s.t, err)
	if len(got.body) > 0 {
		require.NoError(s.t, json.Unmarshal(got.body, &got), "%s", got.body)
	}
	return got
}

// encode returns a new message around p.
func (s *site) encode(p nlp.Payload) []byte {
	s.t.Helper()
	data, err := nlp.NewMessage(p, s.now()).Encode()
	require.NoError(s.t, err)
	return data
}

// post sends a body to the endpoint for actions.
func (s *site) post(a agent, body []byte, headers ...string) reply {
	s.t.Helper()
	return s.request(http.MethodPost, "/nl/v1/actions", a.key, body, headers...)
}

// act posts one action.
func (s *site) act(a agent, action nlp.Action) reply {
	s.t.Helper()
	return s.post(a, s.encode(&nlp.ActionRequest{Action: action}))
}

// run posts one command.
func (s *site) run(a agent, template string) reply {
	s.t.Helper()
	return s.act(a, exec(template))
}
