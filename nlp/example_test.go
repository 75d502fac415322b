package nlp_test

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"log"

	"github.com/agentproto/agentproto/nlp"
)

// catalogue is a back end that lists secrets for one agent, and does no more.
type catalogue struct{ key nlp.Credential }

func (c catalogue) Authenticate(_ context.Context, peer nlp.Peer) (*nlp.Caller, error) {
	if subtle.ConstantTimeCompare([]byte(peer.Credential.Reveal()), []byte(c.key.Reveal())) != 1 {
		return nil, nlp.ErrInvalidAgent
	}
	return &nlp.Caller{Role: nlp.RoleAgent, ID: "1", AgentURI: "nl://example.com/bot/1.0.0"}, nil
}

func (catalogue) Handle(_ context.Context, _ *nlp.Caller, request *nlp.Message) (nlp.Payload, error) {
	if request.Type() == nlp.TypeSecretQuery {
		return &nlp.SecretList{Secrets: []string{"api/TOKEN"}}, nil
	}
	return nil, nlp.ErrUnknownMessageType
}

func (catalogue) Discover(context.Context) (*nlp.Discovery, error) {
	d := new(nlp.Discovery)
	d.Provider.Name, d.Provider.Vendor = "catalogue", "example.com"
	c := &d.Capabilities
	c.ConformanceLevel, c.SupportedLevels, c.CredentialTypes = "basic", []int{1}, []string{"api_key"}
	c.ActionTypes, c.TrustLevels = []nlp.ActionType{nlp.ActionExec}, []nlp.TrustLevel{nlp.TrustOrganization}
	return d, nil
}

// A back end of your own gets every transport, with rate limits, replay
// protection and idempotency.
func ExampleHandler() {
	key := nlp.NewCredential("the key that this agent was issued")
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: catalogue{key}})
	if err != nil {
		log.Fatal(err)
	}
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, nlp.Peer{Credential: key})})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	fmt.Println(client.Secrets(context.Background(), nlp.SecretQuery{}))
	fmt.Println(client.Agent(context.Background(), ""))
	// Output:
	// &{[api/TOKEN]} <nil>
	// <nil> nlp: NL-E806: unknown message type
}

func ExampleParseMessage() {
	m, err := nlp.ParseMessage([]byte(`{"nl_version":"1.0","message_type":"error","message_id":"msg_2",
		"timestamp":"2026-02-08T14:30:00.000Z",
		"payload":{"correlation_id":"msg_1","error":{"code":"NL-E202","message":"Slow down.","detail":{"retry_after_seconds":15}}}}`))
	if err != nil {
		log.Fatal(err)
	}
	if refusal, ok := errors.AsType[*nlp.Error](m.Err()); ok {
		fmt.Println(m.CorrelationID, errors.Is(refusal, nlp.ErrLimitExceeded), refusal.RetryAfter())
	}
	// Output: msg_1 true 15s
}

func ExampleParseTemplate() {
	segments, err := nlp.ParseTemplate("curl -u admin:{{nl:db/PASSWORD@v3}} localhost")
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range segments {
		if s.Ref != nil {
			fmt.Println("secret", s.Ref.Name(), s.Ref.Version)
		} else {
			fmt.Printf("text %q\n", s.Text)
		}
	}
	// Output:
	// text "curl -u admin:"
	// secret db/PASSWORD v3
	// text " localhost"
}
