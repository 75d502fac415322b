package ztnphttp_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A wire is a way to carry HTTP.
type wire struct {
	name     string
	major    int
	exporter bool // no TLS, but connections with ExportKeyingMaterial
}

var (
	http1    = wire{"HTTP1", 1, false}
	http2    = wire{"HTTP2", 2, false}
	tlsWires = []wire{http1, http2}
	allWires = []wire{http1, http2, {"HTTP1_exporter", 1, true}, {"HTTP2_exporter", 2, true}}
)

func over(t *testing.T, wires []wire, test func(*testing.T, *site)) {
	for _, w := range wires {
		t.Run(w.name, func(t *testing.T) { test(t, newSite(zt.New(t), w)) })
	}
}

// exporterConn is TLS that net/http cannot recognise as such.
type exporterConn struct{ net.Conn }

func (c exporterConn) ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error) {
	conn := c.Conn.(*tls.Conn)
	if err := conn.Handshake(); err != nil {
		return nil, err
	}
	state := conn.ConnectionState()
	return state.ExportKeyingMaterial(label, context, length)
}

// A site is a server on loopback.
type site struct {
	*zt.World
	net.Listener
	wire                 wire
	url                  string
	serverTLS, clientTLS *tls.Config
	ran                  atomic.Int32 // requests that reached echo
	accepted             atomic.Int32

	mu    sync.Mutex
	conns []net.Conn
}

func newSite(w *zt.World, wire wire) *site {
	s := &site{World: w, wire: wire, Listener: must(net.Listen("tcp", "127.0.0.1:0"))}
	w.TB.Cleanup(func() { s.Close() })
	s.serverTLS, s.clientTLS = testcert.Configs(w.TB)
	if s.url = "https://" + s.Addr().String(); wire.exporter {
		s.url = "http://" + s.Addr().String()
	}
	return s
}

func (s *site) Accept() (net.Conn, error) {
	conn, err := s.Listener.Accept()
	if err != nil {
		return nil, err
	}
	s.accepted.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conns = append(s.conns, conn); s.wire.exporter {
		return exporterConn{tls.Server(conn, s.serverTLS)}, nil
	}
	return conn, nil
}

// drop cuts every connection without a word.
func (s *site) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, conn := range s.conns {
		conn.Close()
	}
	s.conns = nil
}

func (s *site) protocols() *http.Protocols {
	p := new(http.Protocols)
	p.SetHTTP1(s.wire.major == 1)
	p.SetHTTP2(s.wire.major == 2 && !s.wire.exporter)
	p.SetUnencryptedHTTP2(s.wire.major == 2 && s.wire.exporter)
	return p
}

func (s *site) start(server *http.Server) {
	server.Protocols, server.TLSConfig, server.ErrorLog = s.protocols(), s.serverTLS.Clone(), log.New(io.Discard, "", 0)
	s.TB.Cleanup(func() { server.Close() })
	go func() {
		if s.wire.exporter {
			_ = server.Serve(s)
		} else {
			_ = server.ServeTLS(s, "", "")
		}
	}()
}

// echo answers with the request's body.
func (s *site) echo(w http.ResponseWriter, r *http.Request) {
	s.ran.Add(1)
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

func (s *site) handler(cfg ztnphttp.HandlerConfig) *ztnphttp.Handler {
	if cfg.Next == nil && (cfg.Requester != nil || cfg.Prover != nil) {
		cfg.Next = http.HandlerFunc(s.echo)
	}
	return must(ztnphttp.NewHandler(cfg))
}

func (s *site) serve(cfg ztnphttp.HandlerConfig) { s.start(s.handler(cfg).Server()) }

// here makes an Assessment about this site.
func (s *site) here(a *ztnp.Assessment) { a.Posture.Scope.Target = s.url }

func (s *site) base() *http.Transport {
	base := &http.Transport{Protocols: s.protocols(), TLSClientConfig: s.clientTLS.Clone()}
	if s.wire.exporter {
		base.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := (&tls.Dialer{Config: s.clientTLS}).DialContext(ctx, network, address)
			return exporterConn{conn}, err
		}
	}
	s.TB.Cleanup(base.CloseIdleConnections)
	return base
}

func (s *site) transport(cfg ztnphttp.TransportConfig) *ztnphttp.Transport {
	if cfg.Base == nil {
		cfg.Base = s.base()
	}
	transport := must(ztnphttp.NewTransport(cfg))
	s.TB.Cleanup(func() { transport.Close() })
	return transport
}

func (s *site) proving() *ztnphttp.Transport {
	return s.transport(ztnphttp.TransportConfig{Prover: s.Prover()})
}

// An answer is a response that has been read.
type answer struct {
	*http.Response
	body string
	err  error // of the round trip, or the refusal in the response
}

// do sends a request. fields are the names and values of its header, in turn.
func (s *site) do(via http.RoundTripper, method, path, body string, fields ...string) answer {
	req := must(http.NewRequestWithContext(s.TB.Context(), method, s.url+path, strings.NewReader(body)))
	for i := 0; i < len(fields); i += 2 {
		req.Header.Add(fields[i], fields[i+1])
	}
	return send(via, req)
}

func send(via http.RoundTripper, req *http.Request) answer {
	resp, err := via.RoundTrip(req)
	if err != nil {
		return answer{err: err}
	}
	defer resp.Body.Close()
	refusal := ztnphttp.ResponseError(resp)
	body, err := io.ReadAll(resp.Body)
	if err == nil {
		err = refusal
	}
	return answer{resp, string(body), err}
}

// passes checks that a request through via runs.
func (s *site) passes(via http.RoundTripper) {
	s.TB.Helper()
	a := s.do(via, "POST", "/a%2Fb/é?q=1", "hello")
	require.NoError(s.TB, a.err)
	require.Equal(s.TB, "hello", a.body)
	require.Equal(s.TB, s.wire.major, a.ProtoMajor)
}

func (a answer) refused(t testing.TB, status int, want ...ztnp.Code) {
	t.Helper()
	zt.Refused(t, a.err, want...)
	require.Equal(t, status, a.StatusCode)
}

// byHand negotiates in mode PA-C over a plain transport, which must keep its connection.
func (s *site) byHand(via *http.Transport) *ztnp.Negotiation {
	state := s.do(via, "GET", "/.well-known/ztnp", "").TLS
	n := must(ztnp.NewCaller(ztnp.Config{Prover: s.Prover()}, must(ztnp.NewChannel(state))))
	for m := must(n.Step(s.TB.Context(), ztnp.Message{})); !n.Done(); {
		a := send(via, must(http.NewRequest(http.MethodPost, s.url+"/ztnp/"+strings.ToLower(string(m.Type)), bytes.NewReader(m.Body))))
		require.NoError(s.TB, a.err)
		m = must(n.Step(s.TB.Context(), ztnp.Message{Type: ztnp.MessageType(a.Header.Get("ZTNP-Message")), Body: []byte(a.body)}))
	}
	return n
}
