package ztnpmcp_test

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A rig is an MCP server with a few tools, and one way to reach it.
type rig struct {
	*zt.World
	carrier string
	mcp     *mcp.Server
	ran     atomic.Int32
}

var carriers = []string{"stdio", "TLS", "HTTP1", "HTTP2", "HTTP_stateless"}

func over(t *testing.T, carriers []string, test func(*testing.T, *rig)) {
	for _, carrier := range carriers {
		t.Run(carrier, func(t *testing.T) { test(t, newRig(t, carrier)) })
	}
}

type employee struct {
	ID  int    `json:"id"`
	SSN string `json:"ssn"`
}

func newRig(t *testing.T, carrier string) *rig {
	r := &rig{World: zt.New(t), carrier: carrier, mcp: mcp.NewServer(&mcp.Implementation{Name: "server"}, nil)}
	r.tool("whoami", func(ctx context.Context, req *mcp.CallToolRequest) (string, error) {
		if _, leaked := req.Params.Meta["ztnp/permit"]; leaked || req.Extra != nil && req.Extra.Header.Get("ZTNP-Permit") != "" {
			t.Error("the tool was handed the Permit's text")
		}
		if p := ztnpmcp.PermitFromContext(ctx); p != nil {
			return p.Subject, nil
		}
		return "nobody", nil
	})
	r.tool("prose", func(context.Context, *mcp.CallToolRequest) (string, error) { return "the ssn is 123", nil })
	mcp.AddTool(r.mcp, &mcp.Tool{Name: "lookup"}, func(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, employee, error) {
		return nil, employee{7, "123"}, nil
	})
	r.mcp.AddResource(&mcp.Resource{Name: "file", URI: "file:///a"}, func(context.Context, *mcp.ReadResourceRequest) (*mcp.ReadResourceResult, error) {
		r.ran.Add(1)
		return &mcp.ReadResourceResult{Contents: []*mcp.ResourceContents{{Text: "123"}}}, nil
	})
	return r
}

func (r *rig) tool(name string, run func(context.Context, *mcp.CallToolRequest) (string, error)) {
	r.mcp.AddTool(&mcp.Tool{Name: name, InputSchema: map[string]string{"type": "object"}}, func(ctx context.Context, req *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
		r.ran.Add(1)
		text, err := run(ctx, req)
		return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: text}}}, err
	})
}

func (r *rig) guard(cfg ztnpmcp.ServerConfig) *ztnpmcp.Server {
	cfg.MCP = r.mcp
	return must(ztnpmcp.NewServer(cfg))
}

func plainClient() *mcp.Client { return mcp.NewClient(&mcp.Implementation{Name: "client"}, nil) }

func streamOf(conn net.Conn) mcp.Transport { return &mcp.IOTransport{Reader: conn, Writer: conn} }

// stream serves one session over TCP, and returns the client's end of it.
func (r *rig) stream(s *ztnpmcp.Server) (mcp.Transport, ztnp.Channel) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	near := must(net.Dial("tcp", listener.Addr().String()))
	far := must(listener.Accept())
	nearChannel, farChannel := ztnp.InsecureNoChannel("test"), ztnp.InsecureNoChannel("test")
	if r.carrier == "TLS" {
		serverTLS, clientTLS := testcert.Configs(r.TB)
		client, server, done := tls.Client(near, clientTLS), tls.Server(far, serverTLS), make(chan error)
		go func() { done <- server.Handshake() }()
		require.NoError(r.TB, client.Handshake())
		require.NoError(r.TB, <-done)
		near, nearChannel = client, must(ztnp.NewChannel(new(client.ConnectionState())))
		far, farChannel = server, must(ztnp.NewChannel(new(server.ConnectionState())))
	}
	session := must(s.Connect(r.TB.Context(), streamOf(far), farChannel))
	r.TB.Cleanup(func() { session.Close() })
	return streamOf(near), nearChannel
}

func (r *rig) endpoint(s *ztnpmcp.Server) *mcp.StreamableClientTransport {
	var next http.Handler
	if r.carrier == "HTTP_stateless" {
		next = mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return r.mcp }, &mcp.StreamableHTTPOptions{Stateless: true})
	}
	server := httptest.NewUnstartedServer(s.Handler(next))
	server.EnableHTTP2, server.Config.ErrorLog = r.carrier == "HTTP2", log.New(io.Discard, "", 0)
	server.StartTLS()
	r.TB.Cleanup(func() {
		server.Close()
		for session := range r.mcp.Sessions() {
			session.Close()
		}
	})
	return &mcp.StreamableClientTransport{Endpoint: server.URL, HTTPClient: server.Client()}
}

func (r *rig) connect(s *ztnpmcp.Server, cfg ztnpmcp.ClientConfig) (session *mcp.ClientSession, err error) {
	if cfg.MCP == nil {
		cfg.MCP = plainClient()
	}
	if cfg.Requester != nil {
		cfg.Peer = ztnp.Peer{Target: zt.Target}
	}
	client := must(ztnpmcp.NewClient(cfg))
	if r.carrier == "stdio" || r.carrier == "TLS" {
		transport, ch := r.stream(s)
		session, err = client.Connect(r.TB.Context(), transport, ch)
	} else {
		session, err = client.ConnectHTTP(r.TB.Context(), r.endpoint(s))
	}
	if err == nil {
		r.TB.Cleanup(func() { session.Close() })
	}
	return session, err
}

func call(session *mcp.ClientSession, tool string) (string, error) {
	result, err := session.CallTool(context.Background(), &mcp.CallToolParams{Name: tool})
	if err != nil {
		return "", err
	}
	return result.Content[0].(*mcp.TextContent).Text, nil
}

func errOf[T any](_ T, err error) error { return err }

func named(subject string) func(*ztnp.Assessment) {
	return func(a *ztnp.Assessment) { a.Subject = subject }
}
