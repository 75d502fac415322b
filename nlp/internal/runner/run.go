package runner

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
	"github.com/agentproto/agentproto/nlp/redact"
)

const (
	defaultMaxOutput = 1 << 20
	// drainTime bounds the wait for output once the group is dead. Only a
	// process that left the group can still hold the pipes.
	drainTime = 2 * time.Second
)

type hidden = redacted.Value

// A Value fills a slot of a script.
type Value struct {
	hidden
	// Name is the secret's, for warnings.
	Name string
	Data []byte
	// AsFile fills the slot with the path of a read-only file that holds Data.
	AsFile bool
}

// A Command is one script to run. The caller wipes its secrets afterwards.
type Command struct {
	hidden
	Script shell.Script
	// Values is indexed by slot.
	Values []Value
	// Stdin is written to standard input as it is. Nil: the null device.
	Stdin []byte
	// Timeout is the time until SIGTERM. Zero: [nlp.DefaultActionTimeout].
	Timeout time.Duration
	// Redactor must know every secret above.
	Redactor *redact.Redactor
	// MaxOutput is how much of each stream is kept, after redaction. Zero: 1 MiB.
	MaxOutput int
}

// A Result says how a command ended. It holds no secret.
type Result struct {
	Stdout, Stderr string
	Truncated      bool
	Report         redact.Report
	// ExitCode is 128+N if signal N ended the shell.
	ExitCode int
	TimedOut bool
	// Canceled reports that the context ended or the Runner was closed.
	Canceled bool

	// Signals lists what was sent to stop the command. GracefulExit and
	// GracefulWait describe the grace period (chapter 03 section 6.4.1).
	Signals      []int
	GracefulExit bool
	GracefulWait time.Duration
}

// Run runs c and waits for it. However it ends, its process group is killed and
// its files are shredded. After an error nothing has run, unless the error is
// [nlp.ErrSanitizationFailure].
func (r *Runner) Run(ctx context.Context, c Command) (Result, error) {
	if err := r.enter(); err != nil {
		return Result{}, err
	}
	defer r.running.Done()
	if ctx.Err() != nil {
		return Result{}, context.Cause(ctx)
	}
	if c.Redactor == nil {
		return Result{}, isolationError("the command has no redactor", nil)
	}
	values, cleanUp, err := r.prepare(c.Values)
	if err != nil {
		return Result{}, err
	}
	defer cleanUp()
	p, err := r.start(c, values)
	if errors.Is(err, syscall.E2BIG) {
		return Result{}, isolationError("the secrets are too large for a command line; use inject_stdin or inject_tempfile", err)
	} else if err != nil {
		return Result{}, isolationError("the command could not be started", err)
	}
	var result Result
	cut := r.supervise(ctx, p, cmp.Or(c.Timeout, nlp.DefaultActionTimeout), &result)
	if err := p.collect(cut, &result); err != nil {
		return Result{}, &nlp.Error{Code: nlp.ErrSanitizationFailure, Err: err}
	}
	return result, nil
}

// prepare returns what stands in each slot, and a function that shreds the
// files among them.
func (r *Runner) prepare(values []Value) (slots [][]byte, cleanUp func(), err error) {
	dir := ""
	for _, v := range values {
		if !v.AsFile {
			if n := bytes.Count(v.Data, []byte{0}); n > 0 {
				r.cfg.Logger.Warn("nlp: NUL bytes are dropped from a secret in a command", "secret", v.Name, "count", n)
			}
			slots = append(slots, v.Data)
			continue
		}
		var path string
		if path, err = r.files.temporary(&dir, v.Data); err != nil {
			r.files.remove(dir)
			return nil, nil, isolationError("a temporary file could not be written", err)
		}
		slots = append(slots, []byte(path))
	}
	if dir == "" {
		return slots, func() {}, nil
	}
	shred := sync.OnceFunc(func() { r.files.remove(dir) })
	expiry := time.AfterFunc(r.cfg.FileLifetime, shred)
	return slots, func() { expiry.Stop(); shred() }, nil
}

// start starts the shell, and the goroutines that serve its pipes.
func (r *Runner) start(c Command, values [][]byte) (*process, error) {
	text, secrets, err := c.Script.Bind(values)
	if err != nil {
		return nil, err
	}
	env := slices.Clone(r.env)
	for _, entry := range secrets {
		env = append(env, string(entry))
		clear(entry)
	}
	ours, theirs, err := openStreams(c.Stdin != nil, r.account)
	if err != nil {
		return nil, err
	}
	defer theirs.close()
	attr := &os.ProcAttr{Dir: r.cfg.Dir, Env: env, Files: theirs[:], Sys: processAttributes(r.account)}
	// After "--", a script that starts with a dash is not taken for options.
	child, err := r.spawner.start(r.cfg.Shell, []string{"sh", "-c", "--", text}, attr)
	if err != nil {
		ours.close()
		return nil, err
	}
	return watch(child, ours, c), nil
}

// supervise returns once the shell is dead and its group has been killed. It
// reports whether some process may have been stopped in mid-write.
func (r *Runner) supervise(ctx context.Context, p *process, timeout time.Duration, result *Result) (cut bool) {
	// await reports whether done came before the timer and any cancellation.
	await := func(done <-chan struct{}, timer *time.Timer) bool {
		select {
		case <-done:
			return true
		case <-timer.C:
		case <-ctx.Done():
			result.Canceled = true
		case <-r.closing.Done():
			result.Canceled = true
		}
		return false
	}
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	finished := await(p.exited, timer)
	if !finished && !result.Canceled {
		result.TimedOut = true
		result.Signals = append(result.Signals, int(syscall.SIGTERM))
		signalGroup(p.pid, syscall.SIGTERM)
		began := time.Now()
		timer.Reset(r.cfg.Grace)
		// The shell may die at once while its children are still tidying up.
		result.GracefulExit = await(p.exited, timer) && await(p.stdout.done, timer) && await(p.stderr.done, timer)
		result.GracefulWait = time.Since(began)
	}
	if !finished && !result.GracefulExit {
		result.Signals = append(result.Signals, int(syscall.SIGKILL))
	}
	stragglers := signalGroup(p.pid, syscall.SIGKILL)
	timer.Reset(time.Second)
	select {
	case <-p.exited:
	case <-timer.C:
		r.cfg.Logger.Error("nlp: a command outlives SIGKILL", "pid", p.pid)
		<-p.exited // chapter 03 section 6.4.1: no clean-up before it is gone
	}
	result.ExitCode = p.exitCode
	return !finished || stragglers || p.exitCode > 128
}
