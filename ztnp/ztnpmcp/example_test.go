package ztnpmcp_test

import (
	"context"
	"crypto/ed25519"
	"fmt"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnpmcp"
)

// A server whose Permits cover one of its two tools. must, which panics on an
// error, keeps the example short.
func Example() {
	ctx := context.Background()
	_, issuerKey, _ := ed25519.GenerateKey(nil)
	_, agentKey, _ := ed25519.GenerateKey(nil)
	issuer := must(ztnp.NewIssuer(ztnp.IssuerConfig{ID: "https://issuer.example", Signer: issuerKey}))
	assertion := must(issuer.Provision(ctx, agentKey.Public(), ztnp.Assessment{
		Posture: ztnp.Posture{Framework: "urn:example:baseline:1", Tier: 2, Scope: ztnp.Scope{Kind: "agent", Target: "reporter-1"}},
	}))

	tools := mcp.NewServer(&mcp.Implementation{Name: "records"}, nil)
	for _, name := range []string{"lookup", "erase"} {
		mcp.AddTool(tools, &mcp.Tool{Name: name}, func(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, struct{}, error) {
			fmt.Println(name, "ran")
			return nil, struct{}{}, nil
		})
	}
	server := must(ztnpmcp.NewServer(ztnpmcp.ServerConfig{MCP: tools, Requester: must(ztnp.NewRequester(ztnp.RequesterConfig{
		ID:      "tool:records",
		Issuers: []ztnp.KeySource{issuer},
		Policy:  &ztnp.Rules{Framework: "urn:example:baseline:1", TierMin: 2, Constraints: ztnp.Constraints{Tools: []string{"lookup"}}},
	}))}))
	client := must(ztnpmcp.NewClient(ztnpmcp.ClientConfig{
		MCP:    mcp.NewClient(&mcp.Implementation{Name: "reporter"}, nil),
		Prover: must(ztnp.NewProver(ztnp.ProverConfig{Signer: agentKey, Credentials: []ztnp.Credential{{Assertion: assertion}}})),
	}))

	near, far := ztnp.Pipe()
	must(server.Connect(ctx, &mcp.IOTransport{Reader: far, Writer: far}, must(ztnp.NewChannel(far))))
	session := must(client.Connect(ctx, &mcp.IOTransport{Reader: near, Writer: near}, must(ztnp.NewChannel(near))))
	defer session.Close()
	for _, name := range []string{"lookup", "erase"} {
		if _, err := session.CallTool(ctx, &mcp.CallToolParams{Name: name}); err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// lookup ran
	// ztnp: denied by peer: PERMIT_SCOPE_VIOLATION: "the Permit does not cover the tool \"erase\""
}
