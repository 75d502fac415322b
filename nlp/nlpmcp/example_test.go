package nlpmcp_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpmcp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func ExampleNewServer() {
	ctx := context.Background()
	backend := must(provider.New(provider.Config{}))
	defer backend.Close()
	admin := backend.Admin("alice")
	if err := admin.AddSecret(ctx, "API_TOKEN", []byte(rand.Text())); err != nil {
		log.Print(err)
		return
	}
	agent := must(admin.Enroll(ctx, "nl://example.com/bot/1.0.0", "*"))

	server := must(nlp.NewServer(nlp.ServerConfig{Handler: backend}))
	client := must(nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, nlp.Peer{Credential: agent.Credential.Value})}))
	defer client.Close()
	tools := must(nlpmcp.NewServer(nlpmcp.Config{Client: client}))

	// A program would call tools.Run(ctx, &mcp.StdioTransport{}).
	near, far := mcp.NewInMemoryTransports()
	defer must(tools.Connect(ctx, far, nil)).Close()
	session := must(mcp.NewClient(&mcp.Implementation{Name: "host"}, nil).Connect(ctx, near, nil))
	defer session.Close()
	result := must(session.CallTool(ctx, &mcp.CallToolParams{Name: "nl_list_secrets"}))
	fmt.Println(result.Content[0].(*mcp.TextContent).Text)
	// Output: {"secrets":["API_TOKEN"]}
}
