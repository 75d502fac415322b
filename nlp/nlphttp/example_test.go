package nlphttp_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"net/http/httptest"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func Example() {
	ctx := context.Background()
	backend := must(provider.New(provider.Config{}))
	defer backend.Close()
	admin := backend.Admin("alice")
	if err := admin.AddSecret(ctx, "api/TOKEN", []byte(rand.Text())); err != nil {
		log.Print(err)
		return
	}
	agent := must(admin.Enroll(ctx, "nl://example.com/bot/1.0.0", "api/*"))

	server := must(nlp.NewServer(nlp.ServerConfig{Handler: backend}))
	// A program would call the handler's Serve, with its own certificate.
	site := httptest.NewTLSServer(must(nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server})))
	defer site.Close()

	transport := must(nlphttp.NewTransport(nlphttp.TransportConfig{URL: site.URL, Credential: agent.Credential.Value, HTTPClient: site.Client()}))
	client := must(nlp.NewClient(nlp.ClientConfig{Transport: transport}))
	defer client.Close()
	fmt.Println(must(client.Secrets(ctx, nlp.SecretQuery{})).Secrets)
	// Output: [api/TOKEN]
}

func ExampleNewWebhookHandler() {
	secret := nlp.NewCredential(rand.Text())
	receiver := httptest.NewTLSServer(must(nlphttp.NewWebhookHandler(nlphttp.WebhookHandlerConfig{
		Secrets: []nlp.Credential{secret},
		OnRotation: func(_ context.Context, n *nlphttp.VerifiedNotice) error {
			fmt.Println(n.SecretRef, "is now at", n.NewVersion)
			return nil
		},
	})))
	defer receiver.Close()

	sender := must(nlphttp.NewWebhookSender(nlphttp.WebhookSenderConfig{URL: receiver.URL, Secret: secret, HTTPClient: receiver.Client()}))
	defer sender.Close()
	fmt.Println(sender.Notify(context.Background(), &nlp.RotationNotification{
		SecretRef: "api/TOKEN", PreviousVersion: "v1", NewVersion: "v2", RotationID: "rot_1", GracePeriodEnds: nlp.NewTime(time.Now().Add(time.Hour)),
	}))
	// Output:
	// api/TOKEN is now at v2
	// <nil>
}
