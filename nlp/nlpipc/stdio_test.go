package nlpipc_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlpipc"
)

var agentKey = nlp.NewCredential("agent-a")

// With the argument "provider", the test binary is a provider on its standard streams.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "provider" {
		server, _ := nlp.NewServer(nlp.ServerConfig{Handler: new(wiretest.Backend)})
		credential := nlpipc.CredentialFromEnv()
		if os.Getenv(nlpipc.EnvCredential) != "" || nlpipc.ServeStdio(context.Background(), os.Stdin, os.Stdout, credential, nlpipc.Config{Server: server}) != nil {
			os.Exit(1)
		}
		return
	}
	goleak.VerifyTestMain(m)
}

func config(t testing.TB, b *wiretest.Backend) nlpipc.Config {
	return nlpipc.Config{Server: wiretest.Server(t, nlp.ServerConfig{Handler: b})}
}

func lineOf(t testing.TB, p nlp.Payload) string {
	data, err := nlp.NewMessage(p, time.Now()).Encode()
	require.NoError(t, err)
	return string(data)
}

func execLine(t testing.TB, template string) string {
	return lineOf(t, &nlp.ActionRequest{Action: wiretest.Exec(template)})
}

// outcome returns a reply's error code, output or type.
func outcome(t testing.TB, line []byte) string {
	m, err := nlp.ParseMessage(line)
	require.NoError(t, err)
	if e := nlp.AsError(m.Err()); e != nil {
		return string(e.Code)
	}
	if r, ok := m.Payload.(*nlp.ActionResponse); ok && r.Result != nil {
		return r.Result.Stdout
	}
	return string(m.Type())
}

type buffer struct{ bytes.Buffer }

func (*buffer) Close() error { return nil }

func converse(t testing.TB, input io.Reader) (outcomes []string) {
	var out buffer
	require.NoError(t, nlpipc.ServeStdio(t.Context(), io.NopCloser(input), &out, agentKey, config(t, new(wiretest.Backend))))
	for line := range bytes.Lines(out.Bytes()) {
		require.True(t, bytes.HasSuffix(line, []byte("}\n")))
		outcomes = append(outcomes, outcome(t, line))
	}
	return outcomes
}

func TestFraming(t *testing.T) {
	a, b := execLine(t, "a"), execLine(t, "b\n\x00")
	full := a + strings.Repeat(" ", nlp.MaxMessageBytes-len(a))
	for name, c := range map[string]struct {
		input string
		want  []string
	}{
		"blank lines":         {"\n\n" + a + "\n\r\n \t\n" + b + "\n\n ", []string{"a", "b\n\x00"}},
		"CRLF":                {a + "\r\n", []string{"a"}},
		"exactly the limit":   {full + "\r\n", []string{"a"}},
		"a byte over":         {full + " \n" + b + "\n", []string{"NL-E800", "b\n\x00"}},
		"far over":            {full + full + a + "\n" + b + "\n", []string{"NL-E800", "b\n\x00"}},
		"raw control":         {strings.Replace(a, `"a"`, "\"\t\"", 1) + "\n" + a + "\n", []string{"NL-E800", "a"}},
		"raw line end":        {strings.Replace(a, `"a"`, "\"\n\"", 1) + "\n", []string{"NL-E800", "NL-E800"}},
		"not UTF-8":           {strings.Replace(a, `"a"`, "\"\xff\"", 1) + "\n", []string{"NL-E800"}},
		"two on a line":       {a + b + "\n", []string{"NL-E800"}},
		"no line end":         {a, []string{"NL-E800"}},
		"credential on stdin": {lineOf(t, &nlp.Handshake{Credential: agentKey}) + "\n", []string{"NL-E806"}},
	} {
		t.Run(name, func(t *testing.T) {
			require.ElementsMatch(t, c.want, converse(t, strings.NewReader(c.input)))
			if len(c.input) < 4096 {
				require.ElementsMatch(t, c.want, converse(t, iotest.OneByteReader(strings.NewReader(c.input))))
			}
		})
	}
}

// stdio starts a provider, and returns the agent's ends and the provider's result.
func stdio(ctx context.Context, cfg nlpipc.Config) (io.ReadCloser, io.WriteCloser, <-chan error) {
	inR, inW := io.Pipe()
	outR, outW := io.Pipe()
	done := make(chan error, 1)
	go func() { done <- nlpipc.ServeStdio(ctx, inR, outW, agentKey, cfg) }()
	return outR, inW, done
}

func TestOversizeMessageIsRefusedBeforeItEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to, done := stdio(t.Context(), config(t, new(wiretest.Backend)))
		replies, start := bufio.NewReader(from), time.Now()
		// The rest of the long line is a message, and must not be taken for one.
		for _, step := range [][2]string{
			{strings.Repeat(" ", nlp.MaxMessageBytes+8<<10), "NL-E800"},
			{execLine(t, "rest") + "\n" + execLine(t, "next") + "\n", "next"},
		} {
			_, err := io.WriteString(to, step[0])
			require.NoError(t, err)
			reply, err := replies.ReadBytes('\n')
			require.NoError(t, err)
			require.Equal(t, step[1], outcome(t, reply))
			require.Zero(t, time.Since(start))
		}
		require.NoError(t, to.Close())
		require.NoError(t, <-done)
	})
}

func TestNoticesStopWithAccess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(wiretest.Backend)
		from, to, done := stdio(t.Context(), config(t, b))
		transport := nlpipc.NewTransport(from, to)
		for _, revoked := range []bool{false, true} {
			synctest.Wait()
			b.Revoked.Store(revoked)
			b.Publish(wiretest.Notice())
			synctest.Wait()
			require.Len(t, transport.Notices(), 1, "only the first arrives")
		}
		require.NoError(t, transport.Close())
		require.NoError(t, <-done)
	})
}

func TestPartialMessageTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		b := new(wiretest.Backend)
		cfg := config(t, b)
		cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
		from, to, done := stdio(t.Context(), cfg)
		time.Sleep(time.Hour) // waiting between messages is no fault
		start := time.Now()
		for range 3 {
			_, err := io.WriteString(to, `{"nl`)
			require.NoError(t, err)
			time.Sleep(9 * time.Second)
		}
		reply, err := io.ReadAll(from)
		require.NoError(t, err)
		require.Equal(t, "NL-E800", outcome(t, reply))
		require.Equal(t, 30*time.Second, time.Since(start))
		require.ErrorContains(t, <-done, "not finished in time")
		require.Contains(t, log.String(), `level=INFO msg="nlpipc: partial message discarded"`)
	})
}

func TestPeerThatDoesNotReadIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, to, done := stdio(t.Context(), config(t, new(wiretest.Backend)))
		sent := 0
		for ; sent < 10000; sent++ {
			if _, err := io.WriteString(to, execLine(t, "x")+"\n"); err != nil {
				break
			}
		}
		require.Equal(t, 256, sent)
		require.ErrorContains(t, <-done, "does not read")
	})
}

func TestEveryRequestOverStreams(t *testing.T) {
	b := new(wiretest.Backend)
	from, to, done := stdio(t.Context(), config(t, b))
	wiretest.CheckTransport(t, b, wiretest.Client(t, nlpipc.NewTransport(from, to)))
	require.NoError(t, <-done)
}

func TestRepliesFindTheirRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &wiretest.Backend{OnHandle: func(_ context.Context, _ *nlp.Caller, m *nlp.Message) (nlp.Payload, error) {
			wait, _ := time.ParseDuration(m.Payload.(*nlp.ActionRequest).Action.Template)
			time.Sleep(wait)
			return wiretest.Answer(m), nil
		}}
		from, to, _ := stdio(t.Context(), config(t, b))
		client, start := wiretest.Client(t, nlpipc.NewTransport(from, to)), time.Now()
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				template := fmt.Sprint(20-i, "s")
				if r, err := client.Execute(t.Context(), wiretest.Exec(template)); err != nil || r.Result.Stdout != template {
					t.Errorf("%s: %v, %v", template, r, err)
				}
			})
		}
		wg.Wait()
		require.Equal(t, 20*time.Second, time.Since(start))
	})
}

func TestLateReplyWithoutCorrelationIsNotMistaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		inR, inW := io.Pipe()
		outR, outW := io.Pipe()
		go func() {
			for lines := bufio.NewScanner(inR); lines.Scan(); {
				m, _ := nlp.ParseMessage(lines.Bytes())
				time.AfterFunc(time.Second, func() { fmt.Fprintln(outW, lineOf(t, wiretest.Answer(m))) })
			}
		}()
		client := wiretest.Client(t, nlpipc.NewTransport(outR, inW))
		r, err := client.Execute(t.Context(), wiretest.Exec("alone"))
		require.NoError(t, err)
		require.Equal(t, "alone", r.Result.Stdout)

		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err = client.Execute(ctx, wiretest.Exec("abandoned"))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = client.Execute(t.Context(), wiretest.Exec("next"))
		require.ErrorIs(t, err, nlp.ErrMalformed)
	})
}

func TestShutdownCancelsAndAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &wiretest.Backend{OnHandle: func(ctx context.Context, _ *nlp.Caller, _ *nlp.Message) (nlp.Payload, error) {
			<-ctx.Done()
			return nil, nlp.ErrTimeout
		}}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		from, to, done := stdio(ctx, config(t, b))
		client := wiretest.Client(t, nlpipc.NewTransport(from, to))
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrTimeout)
		require.NoError(t, <-done)
		_, err = client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrClosed)
	})
}

func TestSubprocess(t *testing.T) {
	self, err := os.Executable()
	require.NoError(t, err)
	for credential, want := range map[string]error{"agent-a": nil, "guess": nlp.ErrInvalidAgent} {
		transport, err := nlpipc.Start(exec.Command(self, "provider"), nlp.NewCredential(credential))
		require.NoError(t, err)
		_, err = wiretest.Client(t, transport).Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, want)
		require.Equal(t, want == nil, transport.Close() == nil)
	}
}

func FuzzServeStdio(f *testing.F) {
	f.Add(execLine(f, "a") + "\r\n\n{\n" + lineOf(f, &nlp.DiscoveryRequest{}))
	f.Fuzz(func(t *testing.T, input string) {
		messages := 0
		for line := range strings.Lines(input) {
			if strings.Trim(line, " \t\r\n") != "" {
				messages++
			}
		}
		require.Len(t, converse(t, strings.NewReader(input)), messages)
	})
}

func FuzzTransport(f *testing.F) {
	f.Add(lineOf(f, wiretest.Notice()) + "\n" + lineOf(f, &nlp.SecretList{}) + "\r\n")
	f.Add(lineOf(f, &nlp.Error{Code: nlp.ErrInvalidAgent}) + "\n{")
	f.Fuzz(func(t *testing.T, output string) {
		transport := nlpipc.NewTransport(io.NopCloser(strings.NewReader(output)), new(buffer))
		reply, err := transport.RoundTrip(t.Context(), nlp.NewMessage(&nlp.SecretQuery{}, time.Now()))
		if err != nil {
			require.ErrorIs(t, err, nlp.ErrClosed)
		} else {
			require.NotEmpty(t, reply.Type())
		}
		require.NoError(t, transport.Close())
	})
}
