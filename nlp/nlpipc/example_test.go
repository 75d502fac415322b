//go:build linux || darwin

package nlpipc_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
	"github.com/agentproto/agentproto/nlp/provider"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	backend := must(provider.New(provider.Config{}))
	defer backend.Close()
	admin := backend.Admin("alice")
	if err := admin.AddSecret(ctx, "api/TOKEN", []byte(rand.Text())); err != nil {
		log.Print(err)
		return
	}
	agent := must(admin.Enroll(ctx, "nl://example.com/bot/1.0.0", "api/*"))

	dir := must(os.MkdirTemp("", "nl"))
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "provider.sock")
	listener := must(nlpipc.Listen(path))
	server := must(nlp.NewServer(nlp.ServerConfig{Handler: backend}))
	served := make(chan error, 1)
	go func() { served <- nlpipc.Serve(ctx, listener, nlpipc.Config{Server: server}) }()

	transport := must(nlpipc.Dial(ctx, nlpipc.DialConfig{Path: path, Credential: agent.Credential.Value}))
	client := must(nlp.NewClient(nlp.ClientConfig{Transport: transport}))
	defer client.Close()
	response := must(client.Execute(ctx, nlp.Action{Type: nlp.ActionExec, Template: "expr 'key={{nl:api/TOKEN}}'"}))
	fmt.Print(response.Result.Stdout)

	stop()
	fmt.Println(<-served)
	// Output:
	// key=[NL-REDACTED:api/TOKEN]
	// <nil>
}
