package ztnpmcp

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"unicode/utf8"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// FuzzNegotiationTools gives each tool any arguments, and reads its reply as a client does.
func FuzzNegotiationTools(f *testing.F) {
	w := zt.New(f)
	s, err := NewServer(ServerConfig{MCP: mcp.NewServer(&mcp.Implementation{Name: "server"}, nil), Requester: w.Requester(), Prover: w.Prover()})
	require.NoError(f, err)
	f.Add([]byte(`{"mode":"PA-C"}`))
	f.Add([]byte(`{"challenge_nonce":"AAECAwQFBgcICQoLDA0ODw","ctx":"mcp"}`))
	f.Add([]byte(`{"type":"PROOF","body":{"pa":"` + w.Enroll(zt.NewKey(f)) + `"}}`))
	f.Add([]byte(`{"type":"DENY","body":{"reasons":[{"code":"X"}]}}`))
	ch := ztnp.InsecureNoChannel("test")
	f.Fuzz(func(t *testing.T, arguments []byte) {
		for _, tool := range []string{toolDiscover, toolProve, toolNegotiate} {
			ctx := context.WithValue(t.Context(), channelKey{s}, ch)
			result, err := s.negotiate(ctx, &mcp.CallToolRequest{Params: &mcp.CallToolParamsRaw{Name: tool, Arguments: arguments}})
			require.NoError(t, err)
			var reply ztnp.Message
			require.NoError(t, parseMessage([]byte(result.Content[0].(*mcp.TextContent).Text), &reply))
			require.NotEqual(t, ztnp.MessagePermit, reply.Type, "no proof for this session exists")
			require.Equal(t, reply.Type == ztnp.MessageDeny, result.IsError)
		}
	})
}

// FuzzMeta checks that the server takes out the Permit that the client put in, whatever was there.
func FuzzMeta(f *testing.F) {
	f.Add([]byte(`{"name":"a b","arguments":{"n":1e400},"_meta":{"ztnp/permit":"forged","ztnp/proof":"old","k":[1]}}`), "permit", "")
	f.Add([]byte(`{"name":"a","_meta":null}`), "permit", "proof")
	f.Fuzz(func(t *testing.T, params []byte, permit, proof string) {
		out, err := withPresentation(params, ztnp.Presentation{Permit: permit, Proof: proof})
		var members map[string]json.RawMessage
		var call mcp.CallToolParamsRaw
		if err != nil || permit == "" || !utf8.ValidString(permit+" "+proof) {
			return
		}
		require.NoError(t, json.Unmarshal(out, &members))
		if json.Unmarshal(members["_meta"], &call.Meta) != nil { // a number is out of range
			return
		}
		got := takePresentation(methodCallTool, &call)
		require.Equal(t, ztnp.Presentation{Permit: permit, Proof: proof, Method: methodCallTool, URL: "mcp:"}, got)
		require.NotContains(t, call.Meta, metaPermit)
		require.NotContains(t, call.Meta, metaProof)
	})
}

// FuzzRefusal checks that only a DENY under code 403 says that a request did not run.
func FuzzRefusal(f *testing.F) {
	f.Add(int64(codeDenied), []byte(ztnp.Deny(ztnp.ErrPermitExpired).Body))
	f.Add(int64(codeWithheld), []byte(`{"reasons":[{"code":"a\nb","message":"c\nd"}]}`))
	f.Add(int64(codeDenied), []byte(`"forbidden"`))
	f.Fuzz(func(t *testing.T, code int64, data []byte) {
		sent := &jsonrpc.Error{Code: code, Data: data}
		ran, err := fromWire(sent)
		refusal, ok := errors.AsType[*ztnp.Error](err)
		require.Equal(t, !ok || code != codeDenied, ran)
		if !ok {
			require.Same(t, sent, err)
			return
		}
		require.True(t, refusal.Remote)
		require.NotContains(t, refusal.Error(), "\n")
	})
}

type answering struct {
	mcp.Connection
	result []byte
}

func (c answering) Read(context.Context) (jsonrpc.Message, error) {
	return &jsonrpc.Response{Result: c.result}, nil
}

// FuzzUnvouchedResult checks that the SDK finds no request for input in a result that Read lets by.
func FuzzUnvouchedResult(f *testing.F) {
	const asks = `{"a":{"method":"roots/list","params":{}}}`
	f.Add([]byte(`{"content":[{"type":"text","text":"{}"}]}`))
	f.Add([]byte(`{"inputRequests":` + asks + `}`))
	f.Add([]byte(`{"input\u0052equests":` + asks + `,"inputRequests":null}`))
	l := &link{roles: ztnp.Config{Requester: zt.New(f).Requester()}}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := presentingConn{answering{result: data}, l}.Read(t.Context())
		require.NoError(t, err)
		var result mcp.CallToolResult
		if resp := m.(*jsonrpc.Response); resp.Error != nil {
			require.ErrorIs(t, resp.Error, ztnp.ErrAssertionMissing)
		} else if result.UnmarshalJSON(resp.Result) == nil {
			require.Nil(t, result.InputRequests)
		}
	})
}
