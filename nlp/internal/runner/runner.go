// Package runner runs shell commands that use secrets, isolated as chapter 03
// of the Never-Leak Protocol requires: a minimal environment, no core dumps, a
// session of their own that is killed with them, files that are shredded, and
// output that is redacted before it is kept.
package runner

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

// Defaults of chapter 03 sections 6.4.1 and 7.2.
const (
	defaultGrace        = 5 * time.Second
	defaultFileLifetime = time.Minute
)

// Config configures a [Runner]. The zero value works.
type Config struct {
	// Shell is a POSIX shell. Empty: /bin/sh.
	Shell string
	// Dir is where commands start. Empty: this process's directory.
	Dir string
	// Env adds to the minimal environment: NAME=value, or NAME to inherit it.
	Env []string
	// User is a name, uid or uid:gid to run commands as, which needs root.
	// Empty: this process's user.
	User string
	// AllowSetuid lets commands gain privileges, as through sudo. Only Linux
	// can forbid that.
	AllowSetuid bool
	// TempDir is where the private directory of secret files is made. Empty:
	// /dev/shm if it is there, else the system's temporary directory.
	TempDir string
	// FileLifetime bounds how long a command's files exist. Zero: one minute.
	FileLifetime time.Duration
	// Grace is the time between SIGTERM and SIGKILL. Zero: five seconds.
	Grace time.Duration
	// Logger gets warnings. Nil: none.
	Logger *slog.Logger
}

// A Runner runs commands. It is safe for concurrent use.
type Runner struct {
	cfg     Config
	env     []string
	account *account // nil for this process's user
	files   *files
	spawner *spawner

	closing  context.Context
	shutdown context.CancelFunc
	mu       sync.Mutex // orders running.Add before Close's Wait
	running  sync.WaitGroup
	closeAll func() error
}

// New returns a Runner. For the whole process, it turns core dumps off and marks
// inherited descriptors close-on-exec. It also shreds the files that a runner
// of the same user left behind by crashing.
func New(cfg Config) (*Runner, error) {
	if cfg.FileLifetime < 0 || cfg.Grace < 0 {
		return nil, configError("the file lifetime and the grace period cannot be negative")
	}
	cfg.Grace = cmp.Or(cfg.Grace, defaultGrace)
	cfg.FileLifetime = cmp.Or(cfg.FileLifetime, defaultFileLifetime)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	for _, dir := range []string{cfg.Dir, cfg.TempDir} {
		if info, err := os.Stat(cmp.Or(dir, ".")); err != nil || !info.IsDir() {
			return nil, configError("%q is not a directory", dir)
		}
	}
	r := &Runner{cfg: cfg}
	var err error
	if r.cfg.Shell, err = findShell(cfg.Shell); err != nil {
		return nil, configError("set Shell to a POSIX shell: %v", err)
	}
	if r.account, err = lookupAccount(cfg.User); err != nil {
		return nil, configError("cannot run commands as %q: %v", cfg.User, err)
	}
	if r.env, err = environment(os.Environ(), cfg.Env, r.account); err != nil {
		return nil, err
	}
	if err := harden(); err != nil {
		return nil, isolationError("core dumps cannot be turned off", err)
	}
	if r.files, err = newFiles(cfg.TempDir, r.account, cfg.Logger); err != nil {
		return nil, configError("set TempDir: %v", err)
	}
	if r.spawner, err = newSpawner(cfg.AllowSetuid); err != nil {
		return nil, isolationError("commands cannot be kept from gaining privileges", err)
	}
	r.closing, r.shutdown = context.WithCancel(context.Background())
	r.closeAll = sync.OnceValue(func() error {
		r.mu.Lock()
		r.shutdown()
		r.mu.Unlock()
		r.running.Wait()
		r.spawner.close()
		return r.files.close()
	})
	return r, nil
}

// enter counts a call that Close must wait for.
func (r *Runner) enter() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closing.Err() != nil {
		return &nlp.Error{Code: nlp.ErrClosed}
	}
	r.running.Add(1)
	return nil
}

// WriteFile writes the result of a template action with mode 0600, in a
// directory that only owner's files share, and returns its path. Only the last
// element of name is used; an empty one is chosen at random. The file replaces
// any of its name, and lasts until RemoveFiles or Close.
func (r *Runner) WriteFile(owner, name string, content []byte) (path string, err error) {
	if err := r.enter(); err != nil {
		return "", err
	}
	defer r.running.Done()
	return r.files.render(owner, name, content)
}

// RemoveFiles shreds what WriteFile wrote for owner.
func (r *Runner) RemoveFiles(owner string) { r.files.removeOwner(owner) }

// Close kills the commands that are running and shreds every file.
func (r *Runner) Close() error { return r.closeAll() }

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, format, args...)
}

func isolationError(detail string, cause error) error {
	return &nlp.Error{Code: nlp.ErrIsolationFailure, Detail: detail, Err: cause}
}
