package nlpipc

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// EnvCredential is the variable that gives a subprocess its agent's credential (§2.3).
const EnvCredential = "NL_AGENT_CREDENTIAL"

// A Config configures [Serve] and [ServeStdio].
type Config struct {
	// Server is required.
	Server *nlp.Server
	Limits Limits
	// Logger is told why connections end. It must not write to a stream that
	// carries messages. Nil: silent.
	Logger *slog.Logger
	// Now stamps notices. Nil: time.Now.
	Now func() time.Time
}

// Limits bound connections (§2.3, §11.6). A zero field has its default.
type Limits struct {
	// Connections is how many a listener may have open, and
	// ConnectionsPerAgent how many of one caller's. Defaults 1024 and 32.
	Connections         int
	ConnectionsPerAgent int
	// HandshakeTimeout is the time from connecting to the handshake. Default 10 seconds.
	HandshakeTimeout time.Duration
	// MessageTimeout is the time from a message's first byte to its last, in
	// either direction. Past it the connection is reset. Default 30 seconds.
	MessageTimeout time.Duration
	// IdleTimeout closes a socket that has had no request under way for that
	// long. Standard streams have none. Default 5 minutes.
	IdleTimeout time.Duration
}

const defaultMessageTimeout = 30 * time.Second

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, format, args...)
}

func errClosed() error { return &nlp.Error{Code: nlp.ErrClosed} }

func (c Config) withDefaults() (Config, error) {
	l := c.Limits
	if c.Server == nil {
		return c, configError("set Config.Server")
	}
	if min(l.Connections, l.ConnectionsPerAgent) < 0 || min(l.HandshakeTimeout, l.MessageTimeout, l.IdleTimeout) < 0 {
		return c, configError("Config.Limits must not be negative")
	}
	c.Limits = Limits{
		Connections:         cmp.Or(l.Connections, 1024),
		ConnectionsPerAgent: cmp.Or(l.ConnectionsPerAgent, 32),
		HandshakeTimeout:    cmp.Or(l.HandshakeTimeout, 10*time.Second),
		MessageTimeout:      cmp.Or(l.MessageTimeout, defaultMessageTimeout),
		IdleTimeout:         cmp.Or(l.IdleTimeout, 5*time.Minute),
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Now == nil {
		c.Now = time.Now
	}
	return c, nil
}

// Serve serves the connections of a Unix socket, each of which must open with a
// handshake. When ctx ends it cancels the requests under way, waits for them,
// and returns nil. It closes ln.
//
// A request goes on when its connection is lost, so that the client can send it
// again on another and collect the reply.
func Serve(ctx context.Context, ln net.Listener, cfg Config) error {
	defer ln.Close()
	cfg, err := cfg.withDefaults()
	if err != nil {
		return err
	}
	if network := ln.Addr().Network(); strings.HasPrefix(network, "tcp") {
		return configError("a %s listener would carry credentials in the clear; use nlphttp", network)
	}
	var sessions sync.WaitGroup
	defer sessions.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = ln.Close() })()

	open := make(chan struct{}, cfg.Limits.Connections)
	agents := &tally{most: cfg.Limits.ConnectionsPerAgent, counts: make(map[string]int)}
	for {
		conn, err := ln.Accept()
		if err != nil {
			if ctx.Err() != nil {
				return nil // closing the listener is how ctx stops Accept
			}
			if errors.Is(err, net.ErrClosed) {
				return err
			}
			// Most often the process is out of descriptors, which passes.
			cfg.Logger.Error("nlpipc: accept failed", "err", err)
			pause(ctx, 100*time.Millisecond)
			continue
		}
		select {
		case open <- struct{}{}:
			sessions.Go(func() {
				defer func() { <-open }()
				if err := newSession(cfg, conn, conn).runSocket(ctx, agents); err != nil {
					cfg.Logger.Info("nlpipc: connection ended", "err", err)
				}
			})
		default:
			_ = conn.Close()
		}
	}
}

// ServeStdio serves one agent on a pair of streams, most often os.Stdin and
// os.Stdout, and closes them. credential is the agent's: see [CredentialFromEnv].
//
// It returns nil when the input has ended and every request is answered, or when
// ctx has ended and every request is cancelled. If the credential is refused, it
// writes the error message and returns that error.
func ServeStdio(ctx context.Context, in io.ReadCloser, out io.WriteCloser, credential nlp.Credential, cfg Config) error {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return errors.Join(err, in.Close(), out.Close())
	}
	return newSession(cfg, in, out).runStdio(ctx, credential)
}

// CredentialFromEnv returns the value of [EnvCredential], and removes the
// variable so that no child process inherits it. It is zero if there was none.
func CredentialFromEnv() nlp.Credential {
	value := os.Getenv(EnvCredential)
	_ = os.Unsetenv(EnvCredential)
	return nlp.NewCredential(strings.TrimSpace(value))
}

// A tally counts connections by caller.
type tally struct {
	most   int
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) enter(key string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts[key] >= t.most {
		return false
	}
	t.counts[key]++
	return true
}

func (t *tally) leave(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts[key]--; t.counts[key] == 0 {
		delete(t.counts, key)
	}
}

func pause(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
