//go:build unix

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/nlpipc"
	"github.com/agentproto/agentproto/nlp/provider"
)

// flood holds many bad connections open while a good client is served, and
// waits for the server to drop them. They must not make the audit log grow.
func flood(s *site, good func() *nlp.Client, open func() []net.Conn) {
	wiretest.CheckFlat(s.t, func() {
		before := len(s.audit())
		var conns []net.Conn
		for range 20 {
			conns = append(conns, open()...)
		}
		client := good()
		response, err := client.Execute(s.t.Context(), exec(show))
		require.NoError(s.t, err)
		require.Equal(s.t, shown, response.Result.Stdout)
		for _, conn := range conns {
			require.NoError(s.t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
			_, err := io.Copy(&s.sent, conn)
			require.NotErrorIs(s.t, err, os.ErrDeadlineExceeded)
			_ = conn.Close()
		}
		require.Less(s.t, len(s.audit())-before, 10)
	})
}

// send writes text, unless the server has already hung up.
func send(conn net.Conn, text string) net.Conn {
	_, _ = io.WriteString(conn, text)
	return conn
}

func dial(t *testing.T, network, address string) net.Conn {
	conn, err := net.Dial(network, address)
	require.NoError(t, err)
	return conn
}

// nearMiss returns a wrong key of the right form, for an agent that exists.
func nearMiss(a agent) nlp.Credential {
	key := a.key.Reveal()
	return nlp.NewCredential(key[:len(key)-26] + strings.Repeat("A", 26))
}

func TestFloodOverTLS(t *testing.T) {
	limits := nlphttp.Limits{HeaderTimeout: time.Second, BodyTimeout: time.Second, IdleTimeout: time.Second}
	s := newSite(t, siteConfig{http: nlphttp.HandlerConfig{Limits: limits}})
	good, suspended := s.enroll(), s.enroll()
	require.NoError(t, s.admin.Suspend(t.Context(), suspended.InstanceID, "review"))
	s.serveHTTPS(listen(s))
	address := strings.TrimPrefix(s.url, "https://")
	secure := func(text string) net.Conn {
		return send(tls.Client(dial(t, "tcp", address), &tls.Config{RootCAs: s.ca.Pool, ServerName: "127.0.0.1"}), text)
	}
	post := func(key nlp.Credential, length int, body string) string {
		return fmt.Sprintf("POST /nl/v1/actions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s",
			key.Reveal(), length, body)
	}
	noisy := s.enroll()
	flood(s, func() *nlp.Client { return s.https(good.key) }, func() []net.Conn {
		return []net.Conn{
			dial(t, "tcp", address),
			send(dial(t, "tcp", address), "\x16\x03\x01\x40\x00\x01"),
			secure("POST /nl/v1/act"),
			secure(post(nearMiss(good), 2, "{}")),
			secure(post(suspended.key, 2, "{}")),
			secure(post(noisy.key, 100_000, "{")),
		}
	})
}

func TestFloodOverASocket(t *testing.T) {
	s := newSite(t, siteConfig{})
	good, noisy, suspended := s.enroll(), s.enroll(), s.enroll()
	require.NoError(t, s.admin.Suspend(t.Context(), suspended.InstanceID, "review"))
	cfg := s.ipcConfig()
	cfg.Limits = nlpipc.Limits{HandshakeTimeout: time.Second, MessageTimeout: time.Second, IdleTimeout: time.Second}
	path := s.serveSocket(cfg)
	hello := func(key nlp.Credential) string { return string(s.encode(&nlp.Handshake{Credential: key})) + "\n" }
	flood(s, func() *nlp.Client {
		return s.client(nlpipc.Dial(t.Context(), nlpipc.DialConfig{Path: path, Credential: good.key}))
	}, func() (conns []net.Conn) {
		for _, text := range []string{"", `{"nl_`, hello(nearMiss(good)), hello(suspended.key), hello(noisy.key) + "junk\n{"} {
			conns = append(conns, send(dial(t, "unix", path), text))
		}
		return conns
	})
}

func TestHundredRequestsOnTenUsesRunTen(t *testing.T) {
	s := newSite(t, siteConfig{})
	key := s.granted(provider.Conditions{MaxUses: new(10)}).key
	errs := make(chan error)
	for _, connect := range transports {
		client := connect(s, key)
		for range 100 / len(transports) {
			go func() {
				_, err := client.Execute(t.Context(), exec("test -n '{{nl:api/TOKEN}}' && printf x >>ran"))
				errs <- err
			}()
		}
	}
	refused := 0
	for range 100 {
		if err := <-errs; err != nil {
			assert.ErrorIs(t, err, nlp.ErrLimitExceeded)
			refused++
		}
	}
	require.Equal(t, 90, refused)
	require.Equal(t, "xxxxxxxxxx", s.file("ran"))
}
