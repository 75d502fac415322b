package nlpipc

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// NewTransport returns a Transport on a provider's output and input, which it
// will close. There is no handshake: the provider already has the credential.
func NewTransport(fromProvider io.ReadCloser, toProvider io.WriteCloser) *Transport {
	t := newTransport()
	t.current <- t.adopt(newLink(fromProvider, toProvider, t.notify))
	return t
}

// Start starts a provider as a subprocess, with credential in [EnvCredential],
// and returns a Transport on its standard input and output. Close ends its
// input, and kills it if it has not exited ten seconds later.
func Start(cmd *exec.Cmd, credential nlp.Credential) (*Transport, error) {
	if !credential.IsZero() {
		cmd.Env = append(cmd.Environ(), EnvCredential+"="+credential.Reveal())
	}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, configError("%v", err)
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, errors.Join(configError("%v", err), stdin.Close())
	}
	if cmd.WaitDelay == 0 {
		cmd.WaitDelay = lastWords
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	// Wait closes the output. Closed sooner, it would kill a provider in the
	// middle of its last reply, before it has cleaned up.
	t := NewTransport(io.NopCloser(stdout), stdin)
	t.stop = func() error {
		defer time.AfterFunc(lastWords, func() { _ = cmd.Process.Kill() }).Stop()
		return cmd.Wait()
	}
	return t, nil
}
