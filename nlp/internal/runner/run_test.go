//go:build unix

package runner

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
	"github.com/agentproto/agentproto/nlp/redact"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	secret   = `s3cr3t 'va"lue $(x) \n*`
	marker   = "[NL-REDACTED:S]"
	patience = 30 * time.Second
)

func newRunner(t *testing.T, cfg Config) *Runner {
	t.Helper()
	if cfg.Dir == "" {
		cfg.Dir = t.TempDir()
	}
	if cfg.TempDir == "" {
		cfg.TempDir = t.TempDir()
	}
	r, err := New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, r.Close()) })
	return r
}

// command returns a Command in which § stands for the secret.
func command(t *testing.T, template string) Command {
	t.Helper()
	var parts []shell.Part
	for i, text := range strings.Split(template, "§") {
		if i > 0 {
			parts = append(parts, shell.Slot(0))
		}
		parts = append(parts, shell.Text(text))
	}
	script, err := shell.Rewrite(parts)
	require.NoError(t, err)
	redactor, err := redact.New(redact.Secret{Name: "S", Value: []byte(secret)})
	require.NoError(t, err)
	return Command{Script: script, Values: []Value{{Data: []byte(secret)}}, Redactor: redactor}
}

func run(t *testing.T, r *Runner, c Command) Result {
	t.Helper()
	result, err := r.Run(t.Context(), c)
	require.NoError(t, err)
	return result
}

// background runs c, and returns once it has created the file "ready".
func background(ctx context.Context, t *testing.T, r *Runner, c Command) <-chan Result {
	done := make(chan Result, 1)
	go func() {
		result, err := r.Run(ctx, c)
		assert.NoError(t, err)
		done <- result
	}()
	require.Eventually(t, func() bool {
		_, err := os.Stat(filepath.Join(r.cfg.Dir, "ready"))
		return err == nil
	}, patience, 5*time.Millisecond)
	return done
}

// lifeline makes a FIFO for a command's children to hold open. The function
// returned waits until none does, which a zombie does not either.
func lifeline(t *testing.T, r *Runner) (awaitDeath func()) {
	name := filepath.Join(r.cfg.Dir, "lifeline")
	require.NoError(t, syscall.Mkfifo(name, 0o600))
	fd, err := syscall.Open(name, syscall.O_RDONLY|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	require.NoError(t, err)
	t.Cleanup(func() { _ = syscall.Close(fd) })
	return func() {
		require.Eventually(t, func() bool {
			n, err := syscall.Read(fd, make([]byte, 1))
			return n == 0 && err == nil
		}, patience, 5*time.Millisecond, "a child is still alive")
	}
}

func TestCommandGetsTheValueAndOutputDoesNot(t *testing.T) {
	r := newRunner(t, Config{})
	result := run(t, r, command(t, `printf %s '§' > got; echo "out §"; printf %s § | base64 >&2; exit 3`))
	got, err := os.ReadFile(filepath.Join(r.cfg.Dir, "got"))
	require.NoError(t, err)
	require.Equal(t, secret, string(got))
	require.Equal(t, Result{
		Stdout: "out " + marker + "\n", Stderr: "[NL-REDACTED:S:base64]\n", ExitCode: 3,
		Report: redact.Report{Count: 2, Hits: []redact.Hit{{Name: "S"}, {Name: "S", Encoding: redact.Base64}}},
	}, result)
}

func TestExitCodes(t *testing.T) {
	r := newRunner(t, Config{})
	for template, want := range map[string]int{`true`: 0, `: > f; ./f`: 126, `no-such-program`: 127, `-x`: 127, `kill -9 $$`: 137} {
		require.Equal(t, want, run(t, r, command(t, template)).ExitCode, template)
	}
}

func TestEnvironmentIsMinimal(t *testing.T) {
	for _, name := range []string{"NL_AGENT_CREDENTIAL", "CLOUD_KEY", "LC_TEST", "WANTED"} {
		t.Setenv(name, "from-parent")
	}
	r := newRunner(t, Config{Env: []string{"WANTED", "UNSET", "SET=a=b"}})
	env := run(t, r, command(t, `: §; env`)).Stdout
	for _, want := range []string{"LC_TEST=from-parent\n", "WANTED=from-parent\n", "SET=a=b\n", "PATH="} {
		require.Contains(t, env, want)
	}
	for _, unwanted := range []string{"NL_", "NL-REDACTED", "CLOUD_KEY", "UNSET"} {
		require.NotContains(t, env, unwanted)
	}
}

func TestProcessIsConfined(t *testing.T) {
	fd, err := syscall.Open(os.DevNull, syscall.O_RDONLY, 0) // as if inherited
	require.NoError(t, err)
	defer syscall.Close(fd)
	r := newRunner(t, Config{})
	script := fmt.Sprintf(`ulimit -c; ulimit -Hc; cat; [ -e /dev/fd/%d ] && echo inherited; (: < /dev/tty) 2>/dev/null && echo terminal`, fd)
	require.Equal(t, "0\n0\n", run(t, r, command(t, script)).Stdout)
	if runtime.GOOS != "linux" {
		return
	}
	require.NotContains(t, run(t, r, command(t, `: §; cat /proc/$$/cmdline; :`)).Stdout, marker)
	const flag = `grep NoNewPrivs /proc/self/status`
	require.Equal(t, "NoNewPrivs:\t1\n", run(t, r, command(t, flag)).Stdout)
	ours, err := exec.Command("sh", "-c", flag).Output()
	require.NoError(t, err)
	require.Equal(t, string(ours), run(t, newRunner(t, Config{AllowSetuid: true}), command(t, flag)).Stdout)
}

func TestStdin(t *testing.T) {
	r := newRunner(t, Config{})
	c := command(t, `cat > got`)
	c.Stdin = []byte(strings.Repeat("a\x00\xff\r\n", 100_000))
	run(t, r, c)
	got, err := os.ReadFile(filepath.Join(r.cfg.Dir, "got"))
	require.NoError(t, err)
	require.Equal(t, c.Stdin, got)

	unread := command(t, `echo done`)
	unread.Stdin = c.Stdin
	require.Equal(t, "done\n", run(t, r, unread).Stdout)
}

// timeOut runs c with ever longer timeouts, until it has had time to print.
func timeOut(t *testing.T, r *Runner, c Command) (result Result) {
	for c.Timeout = 100 * time.Millisecond; result.Stdout == "" && c.Timeout < patience; c.Timeout *= 4 {
		result = run(t, r, c)
	}
	require.True(t, result.TimedOut)
	require.False(t, result.Canceled)
	return result
}

func TestTimeoutLetsChildrenTidyUp(t *testing.T) {
	r := newRunner(t, Config{Grace: patience})
	result := timeOut(t, r, command(t, `(trap 'sleep 0.1; echo tidy; exit' TERM; echo §; while :; do sleep 0.05; done) & wait`))
	require.Equal(t, marker+"\ntidy\n", result.Stdout)
	require.Equal(t, []int{15}, result.Signals)
	require.True(t, result.GracefulExit)
	require.Equal(t, 143, result.ExitCode)
}

func TestTimeoutKillsTheGroupAndDropsAPartialSecret(t *testing.T) {
	r := newRunner(t, Config{Grace: 50 * time.Millisecond})
	awaitDeath := lifeline(t, r)
	result := timeOut(t, r, command(t, `trap '' TERM; exec 3> lifeline; sleep 100 & printf 'key: %.10s' §; wait`))
	require.Equal(t, "key: ", result.Stdout)
	require.Equal(t, []int{15, 9}, result.Signals)
	require.False(t, result.GracefulExit)
	require.GreaterOrEqual(t, result.GracefulWait, 50*time.Millisecond)
	awaitDeath()
}

func TestNormalExitKillsTheGroup(t *testing.T) {
	r := newRunner(t, Config{})
	awaitDeath := lifeline(t, r)
	result := run(t, r, command(t, `exec 3> lifeline; mkfifo go; (printf 'key: %.10s' §; : > go; sleep 100) & : < go`))
	require.Equal(t, Result{Stdout: "key: "}, result)
	awaitDeath()
}

func TestEscapedProcessCannotHoldTheResult(t *testing.T) {
	if _, err := exec.LookPath("setsid"); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	r := newRunner(t, Config{})
	// The process outside the group lives until the test closes this FIFO.
	name := filepath.Join(r.cfg.Dir, "hold")
	require.NoError(t, syscall.Mkfifo(name, 0o600))
	hold, err := os.OpenFile(name, os.O_RDWR, 0)
	require.NoError(t, err)
	defer hold.Close()
	result := run(t, r, command(t, `mkfifo go; setsid sh -c 'exec < hold; echo out.; : > go; exec cat' & : < go`))
	require.Equal(t, "out.\n", result.Stdout)
	require.True(t, result.Truncated)
}

func TestCancelAndCloseKillAtOnce(t *testing.T) {
	for _, byClose := range []bool{false, true} {
		r := newRunner(t, Config{Grace: time.Hour})
		awaitDeath := lifeline(t, r)
		ctx, cancel := context.WithCancel(t.Context())
		done := background(ctx, t, r, command(t, `trap '' TERM; exec 3> lifeline; sleep 100 & : > ready; wait`))
		want := context.Canceled
		if byClose {
			require.NoError(t, r.Close())
			want = nlp.ErrClosed
		}
		cancel()
		require.Equal(t, Result{Canceled: true, ExitCode: 137, Signals: []int{9}}, <-done)
		awaitDeath()
		_, err := r.Run(ctx, command(t, `true`))
		require.ErrorIs(t, err, want)
	}
}

func TestOutputIsRedactedBeforeItIsCut(t *testing.T) {
	r := newRunner(t, Config{})
	const whole = "é世 " + marker + "."
	for limit := 1; limit <= len(whole); limit++ {
		c := command(t, `printf 'é世 %s.' §`)
		c.MaxOutput = limit
		result := run(t, r, c)
		require.Equal(t, strings.ToValidUTF8(whole[:limit], ""), result.Stdout)
		require.Equal(t, limit < len(whole), result.Truncated)
	}
	result := run(t, r, command(t, `yes | head -c 5000000; echo end >&2`))
	require.Len(t, result.Stdout, defaultMaxOutput)
	require.Equal(t, "end\n", result.Stderr)
}

func TestFailures(t *testing.T) {
	r := newRunner(t, Config{})
	huge, bare, wiped := command(t, `: §`), command(t, `: > ran`), command(t, `echo §`)
	huge.Values[0].Data = []byte(strings.Repeat("x", 4<<20))
	_, err := r.Run(t.Context(), huge)
	require.ErrorIs(t, err, nlp.ErrIsolationFailure)
	require.ErrorContains(t, err, "inject_stdin")

	bare.Redactor = nil
	_, err = r.Run(t.Context(), bare)
	require.ErrorIs(t, err, nlp.ErrIsolationFailure)
	require.NoFileExists(t, filepath.Join(r.cfg.Dir, "ran"))

	wiped.Redactor.Wipe()
	result, err := r.Run(t.Context(), wiped)
	require.ErrorIs(t, err, nlp.ErrSanitizationFailure)
	require.Zero(t, result)
	require.NotContains(t, fmt.Sprintf("%v %+v", wiped, wiped.Values), "115 51")
}

func TestConfigErrors(t *testing.T) {
	for _, cfg := range []Config{
		{Shell: "/no/such/shell"}, {Dir: "/no/such/dir"}, {TempDir: os.DevNull}, {Grace: -1}, {User: "no-such-user"}, {User: "0"},
		{Env: []string{"=x"}}, {Env: []string{"NL_AGENT_CREDENTIAL"}}, {Env: []string{"NL_SECRET_0=x"}},
	} {
		_, err := New(cfg)
		require.ErrorIs(t, err, nlp.ErrConfig, "%+v", cfg)
	}
}

func TestConcurrentCommandsKeepTheirOwnValues(t *testing.T) {
	r := newRunner(t, Config{})
	var wg sync.WaitGroup
	for i := range 20 {
		c := command(t, `printf %s §`)
		c.Values[0].Data = fmt.Appendf(nil, "value-%d", i)
		wg.Go(func() {
			result, err := r.Run(t.Context(), c)
			assert.NoError(t, err)
			assert.Equal(t, string(c.Values[0].Data), result.Stdout)
		})
	}
	wg.Wait()
}
