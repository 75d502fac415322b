//go:build unix

package provider_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"log"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// connect puts an agent's client on a provider in the same process.
func connect(p *provider.Provider, credential nlp.Credential) *nlp.Client {
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: p})
	check(err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, nlp.Peer{Credential: credential})})
	check(err)
	return client
}

func Example() {
	ctx := context.Background()
	p, err := provider.New(provider.Config{})
	check(err)
	defer p.Close()

	admin := p.Admin("alice@example.com")
	check(admin.AddSecret(ctx, "api/TOKEN", []byte("correct-horse-battery")))
	agent, err := admin.Enroll(ctx, "nl://example.com/deploy-bot/1.0.0", "api/*")
	check(err)

	client := connect(p, agent.Credential.Value)
	defer client.Close()
	response, err := client.Execute(ctx, nlp.Action{Type: nlp.ActionExec, Template: "echo 'Bearer {{nl:api/TOKEN}}'"})
	check(err)
	fmt.Print(response.Result.Stdout)
	// Output: Bearer [NL-REDACTED:api/TOKEN]
}

func ExampleAdmin_AddGrant() {
	ctx := context.Background()
	p, err := provider.New(provider.Config{})
	check(err)
	defer p.Close()

	admin := p.Admin("alice@example.com")
	check(admin.AddSecret(ctx, "db/PASSWORD", []byte("correct-horse-battery")))
	exec := []nlp.ActionType{nlp.ActionExec}
	agent, err := admin.Register(ctx, nlp.AgentRegister{AgentURI: "nl://example.com/migrator/1.0.0", AgentType: "ci_cd_pipeline", Capabilities: exec})
	check(err)
	_, err = admin.AddGrant(ctx, provider.Grant{AgentURI: agent.Identity.AgentURI, Permissions: []provider.Permission{{
		ActionTypes: exec,
		Secrets:     []string{"db/*"},
		Conditions:  provider.Conditions{ValidUntil: nlp.NewTime(time.Now().Add(time.Hour)), MaxUses: new(1)},
	}}})
	check(err)

	client := connect(p, agent.Credential.Value)
	defer client.Close()
	for range 2 {
		_, err := client.Execute(ctx, nlp.Action{Type: nlp.ActionExec, Template: "test -n {{nl:db/PASSWORD}}"})
		fmt.Println(err)
	}
	// Output:
	// <nil>
	// nlp: NL-E202: the grant has no uses left
}

func ExampleAdmin_Rotate() {
	ctx := context.Background()
	p, err := provider.New(provider.Config{})
	check(err)
	defer p.Close()

	admin := p.Admin("alice@example.com")
	check(admin.AddSecret(ctx, "api/TOKEN", []byte("the-first-value")))
	notice, err := admin.Rotate(ctx, "api/TOKEN", []byte("the-second-value"), provider.Rotation{Grace: 10 * time.Minute})
	check(err)
	fmt.Println(notice.SecretRef, notice.PreviousVersion, notice.NewVersion)
	// Output: api/TOKEN v1 v2
}

func ExampleAdmin_ArchiveAudit() {
	ctx := context.Background()
	keys := []provider.AuditKey{{ID: "1", Key: nlp.NewCredential(rand.Text() + rand.Text())}}
	p, err := provider.New(provider.Config{AuditKeys: keys})
	check(err)
	defer p.Close()

	admin := p.Admin("alice@example.com")
	for _, name := range []string{"A", "B", "C"} {
		check(admin.AddSecret(ctx, name, []byte(rand.Text())))
	}
	var archive bytes.Buffer
	written, err := admin.ArchiveAudit(ctx, &archive)
	check(err)
	read, err := provider.VerifyArchive(&archive, keys)
	check(err)
	fmt.Println(read.FirstSequence, read.LastSequence, read == written)
	// Output: 1 2 true
}

func ExampleAgreement() {
	// Each organization keeps its own key, and gives the other the public half.
	publicA, keyA, err := ed25519.GenerateKey(nil)
	check(err)
	publicB, keyB, err := ed25519.GenerateKey(nil)
	check(err)

	document, err := provider.Agreement{
		A:           provider.Party{Domain: "a.example", Key: publicA},
		B:           provider.Party{Domain: "b.example", Key: publicB},
		ActionTypes: []nlp.ActionType{nlp.ActionExec},
		Until:       time.Now().AddDate(1, 0, 0),
	}.Document()
	check(err)
	document, err = provider.SignAgreement(document, keyA)
	check(err)
	document, err = provider.SignAgreement(document, keyB)
	check(err)

	p, err := provider.New(provider.Config{Domain: "b.example", Signer: keyB, Partners: []provider.Partner{{Agreement: document}}})
	check(err)
	defer p.Close()
	discovery, err := p.Discover(context.Background())
	check(err)
	fmt.Println(discovery.Federation.Enabled, discovery.Federation.TrustDomain)
	// Output: true nl://b.example
}
