package main

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"runtime"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
)

// tourNLP has an agent use a secret over HTTP without seeing it.
func tourNLP(ctx context.Context, say func(string, ...any)) (err error) {
	p, err := provider.New(provider.Config{})
	if err != nil {
		return err
	}
	defer p.Close()
	admin := p.Admin("operator")
	token := rand.Text()
	if err := admin.AddSecret(ctx, "api/TOKEN", []byte(token)); err != nil {
		return err
	}
	agent, err := admin.Enroll(ctx, "nl://example.com/tour/1.0.0", "api/*")
	if err != nil {
		return err
	}
	url, stop, err := serveNLP(ctx, p)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	transport, err := nlphttp.NewTransport(nlphttp.TransportConfig{URL: url, Credential: agent.Credential.Value, InsecureLoopback: true})
	if err != nil {
		return err
	}
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport})
	if err != nil {
		return err
	}
	defer client.Close()
	say("an agent with a grant on api/* calls a provider at %s", url)

	if runtime.GOOS == "windows" {
		say("no command is run: the provider needs a POSIX shell")
	} else {
		// basename stands for a tool that repeats its argument, as curl -v does.
		const command = "basename 'Bearer {{nl:api/TOKEN}}'"
		response, err := client.Execute(ctx, nlp.Action{Type: nlp.ActionExec, Template: command})
		if err != nil {
			return err
		}
		if !response.Redacted || strings.Contains(response.Result.Stdout, token) {
			return errors.New("the output was not redacted")
		}
		say("%s printed: %s", command, strings.TrimSpace(response.Result.Stdout))
	}

	_, err = client.CheckAccess(ctx, nlp.AccessCheck{SecretName: "db/PASSWORD"})
	if !errors.Is(err, nlp.ErrNoGrant) {
		return errors.Join(errors.New("a secret outside the grant did not get NL-E200"), err)
	}
	say("db/PASSWORD is refused: %v", err)

	report, err := admin.VerifyAudit(ctx)
	if err != nil {
		return err
	}
	say("the audit chain of %d entries verifies", report.LastSequence)
	return nil
}

// serveNLP serves a back end on loopback until stop is called.
func serveNLP(ctx context.Context, backend nlp.Handler) (url string, stop func() error, err error) {
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: backend})
	if err != nil {
		return "", nil, err
	}
	handler, err := nlphttp.NewHandler(nlphttp.HandlerConfig{Server: server, InsecureLoopback: true})
	if err != nil {
		return "", nil, err
	}
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() { served <- handler.Serve(ctx, ln, nil) }()
	return "http://" + ln.Addr().String(), func() error {
		cancel()
		return <-served
	}, nil
}
