package provider_test

import (
	"bytes"
	"fmt"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

// benchClient returns a client on a default provider with this many secrets.
// Only the rate limits are lifted, since a benchmark would exceed them.
func benchClient(b *testing.B, secrets int) (*nlp.Client, *provider.Admin) {
	p, err := provider.New(provider.Config{})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, p.Close()) })
	admin := p.Admin("alice")
	all := []redact.Secret{{Name: "api/TOKEN", Value: []byte(tokenText)}, {Name: "api/PIN", Value: []byte("48151")}}
	for i := len(all); i < secrets; i++ {
		all = append(all, redact.Secret{Name: fmt.Sprint("api/S", i), Value: []byte(sum(fmt.Sprint(i))[:32])})
	}
	require.NoError(b, admin.AddSecrets(ctx, all))
	ack, err := admin.Enroll(ctx, botURI, "api/*")
	require.NoError(b, err)
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: p, Limits: nlp.Limits{PerAgent: 1 << 20, PerOrganization: 1 << 20}})
	require.NoError(b, err)
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, nlp.Peer{Credential: ack.Credential.Value})})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	return client, admin
}

func benchExec(b *testing.B, secrets int, name string) {
	needsShell(b)
	client, _ := benchClient(b, secrets)
	action := sh(`test -n {{nl:` + name + `}} && echo ok`)
	b.ReportAllocs()
	for b.Loop() {
		if r, err := client.Execute(ctx, action); err != nil || r.Result.Stdout != "ok\n" {
			b.Fatal(r, err)
		}
	}
}

func BenchmarkNLPExec(b *testing.B) {
	needsShell(b)
	b.Run("ours", func(b *testing.B) { benchExec(b, 2, "api/TOKEN") })
	b.Run("baseline", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			var stdout, stderr bytes.Buffer
			cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `test -n "$TOKEN" && echo ok`)
			cmd.Env, cmd.Stdout, cmd.Stderr = []string{"TOKEN=" + tokenText}, &stdout, &stderr
			if err := cmd.Run(); err != nil || stdout.String() != "ok\n" {
				b.Fatal(stdout.String(), err)
			}
		}
	})
}

// A secret too short to be watched needs a redactor of its own.
func BenchmarkExecAmongSecrets(b *testing.B) {
	for _, n := range []int{100, 1000} {
		for _, name := range []string{"TOKEN", "PIN"} {
			b.Run(fmt.Sprint(n, "/", name), func(b *testing.B) { benchExec(b, n, name) })
		}
	}
}

func BenchmarkVerifyAudit(b *testing.B) {
	for _, n := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			client, admin := benchClient(b, 2)
			for range n {
				require.NoError(b, errOf(client.Secrets(ctx, nlp.SecretQuery{})))
			}
			for b.Loop() {
				require.NoError(b, errOf(admin.VerifyAudit(ctx)))
			}
		})
	}
}
