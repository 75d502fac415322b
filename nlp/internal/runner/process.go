package runner

import (
	"cmp"
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/agentproto/agentproto/nlp/redact"
)

// streams holds one side of standard input, output and error.
type streams [3]*os.File

func (s *streams) close() {
	for _, f := range s {
		if f != nil {
			_ = f.Close()
		}
	}
}

func openStreams(input bool, as *account) (ours, theirs *streams, err error) {
	ours, theirs = new(streams), new(streams)
	for fd := 0; fd < len(ours) && err == nil; fd++ {
		switch {
		case fd > 0:
			ours[fd], theirs[fd], err = os.Pipe()
		case input:
			theirs[fd], ours[fd], err = os.Pipe()
		default:
			theirs[fd], err = os.Open(os.DevNull)
			continue
		}
		if err == nil {
			err = as.give(theirs[fd]) // or it could not open /dev/stdout
		}
	}
	if err != nil {
		ours.close()
		theirs.close()
	}
	return ours, theirs, err
}

// A process is a running shell.
type process struct {
	pid      int
	exited   chan struct{}
	exitCode int // set before exited is closed

	pipes          *streams
	feeding        sync.WaitGroup
	stdout, stderr *capture
}

func watch(child *os.Process, pipes *streams, c Command) *process {
	limit := cmp.Or(c.MaxOutput, defaultMaxOutput)
	p := &process{
		pid: child.Pid, exited: make(chan struct{}), pipes: pipes,
		stdout: newCapture(pipes[1], c.Redactor, limit), stderr: newCapture(pipes[2], c.Redactor, limit),
	}
	if stdin := pipes[0]; stdin != nil {
		p.feeding.Go(func() {
			_, _ = stdin.Write(c.Stdin) // a command need not read its input
			_ = stdin.Close()
		})
	}
	go func() {
		defer close(p.exited)
		p.exitCode = exitCode(child.Wait())
	}()
	return p
}

// exitCode follows chapter 03 section 6.5.
func exitCode(state *os.ProcessState, err error) int {
	if err != nil {
		return -1
	}
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}

// collect ends the pipes' goroutines and puts the output in result.
func (p *process) collect(cut bool, result *Result) error {
	timer := time.AfterFunc(drainTime, p.pipes.close)
	<-p.stdout.done
	<-p.stderr.done
	timer.Stop()
	p.pipes.close()
	p.feeding.Wait()
	err := errors.Join(p.stdout.finish(cut), p.stderr.finish(cut))
	result.Stdout, result.Stderr = string(p.stdout.kept), string(p.stderr.kept)
	result.Truncated = p.stdout.truncated || p.stderr.truncated
	result.Report = p.stdout.redactor.Report()
	result.Report.Add(p.stderr.redactor.Report())
	return err
}

// A capture reads one pipe through a redactor, and keeps the start of what
// comes out. Its fields belong to its goroutine until done is closed.
type capture struct {
	done      chan struct{}
	redactor  *redact.Writer
	limit     int
	kept      []byte
	truncated bool
}

type readBuffer [32 << 10]byte

var readBuffers = sync.Pool{New: func() any { return new(readBuffer) }}

func newCapture(pipe io.Reader, r *redact.Redactor, limit int) *capture {
	c := &capture{done: make(chan struct{}), limit: limit}
	c.redactor = r.NewWriter(c)
	go c.read(pipe)
	return c
}

// read goes on past the limit, so that the command is not blocked.
func (c *capture) read(pipe io.Reader) {
	defer close(c.done)
	buf := readBuffers.Get().(*readBuffer)
	defer readBuffers.Put(buf)
	for {
		n, err := pipe.Read(buf[:])
		if !c.truncated {
			_, _ = c.redactor.Write(buf[:n]) // finish reports its error
		}
		clear(buf[:n])
		if err != nil {
			c.truncated = c.truncated || !errors.Is(err, io.EOF)
			return
		}
	}
}

// Write takes redacted output.
func (c *capture) Write(p []byte) (int, error) {
	if c.truncated {
		return len(p), nil
	}
	n := min(len(p), c.limit-len(c.kept))
	c.kept = append(c.kept, p[:n]...)
	if c.truncated = n < len(p); c.truncated {
		c.kept = trimPartialRune(c.kept)
	}
	return len(p), nil
}

// finish drops a tail that may start a secret if the stream was cut short.
func (c *capture) finish(cut bool) error {
	if cut || c.truncated {
		return c.redactor.Abort()
	}
	return c.redactor.Close()
}

// trimPartialRune keeps text that is cut from turning into binary output.
func trimPartialRune(b []byte) []byte {
	for i := len(b) - 1; i >= 0 && i > len(b)-utf8.UTFMax; i-- {
		if utf8.RuneStart(b[i]) && !utf8.FullRune(b[i:]) {
			return b[:i]
		}
	}
	return b
}
