package defense

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
)

// A Change is a new policy, by the IDs of its rules and entries. The allowlist
// as a whole is NL-4-ALLOWLIST, and a standard rule that is disabled is removed.
type Change struct {
	// By is who set the policy, or "file:" and the name of [Config.File].
	By                      string
	Added, Updated, Removed []string
	// Err, if set, is why the file has become unusable, and nothing has changed.
	Err error
}

// loaded is the policy in force.
type loaded struct {
	set *ruleSet
	// source is the file as it was last read, and err why that is unusable.
	source []byte
	err    error
}

func firstPolicy(cfg Config) (*loaded, error) {
	if cfg.File == "" {
		set, err := compile(cfg.Policy)
		return &loaded{set: set}, err
	}
	if p := cfg.Policy; p.Rules != nil || p.Allow != nil || p.Disable != nil {
		return nil, configError("set Policy or File, not both")
	}
	l := load(cfg.File)
	return l, l.err
}

func load(name string) *loaded {
	l := new(loaded)
	if l.source, l.err = readFile(name); l.err != nil {
		return l
	}
	policy, err := decodePolicy(l.source)
	if err == nil {
		l.set, err = compile(policy)
	}
	if err != nil {
		l.err = fmt.Errorf("%s: %w", name, err)
	}
	return l
}

// readFile reads one byte more than a policy may have. It gives nil on an error.
func readFile(name string) (data []byte, err error) {
	defer func() {
		if err != nil {
			data, err = nil, unusable(err)
		}
	}()
	// Opening a pipe would wait for a writer.
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", name)
	}
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxPolicySize+1))
}

// rules returns the policy to enforce now. It compares the file's bytes, since
// a size and a time can miss an edit.
func (i *Interceptor) rules(ctx context.Context) (*ruleSet, error) {
	l := i.current.Load()
	if i.cfg.File != "" {
		if source, err := readFile(i.cfg.File); err != nil || len(source) == 0 || !bytes.Equal(source, l.source) {
			l = i.reload(ctx)
		}
	}
	if l.err != nil {
		return nil, failure(l.err)
	}
	return l.set, nil
}

func (i *Interceptor) reload(ctx context.Context) *loaded {
	i.changing.Lock()
	defer i.changing.Unlock()
	old, next, by := i.current.Load(), load(i.cfg.File), "file:"+i.cfg.File
	if next.err != nil {
		next.set = old.set
		if old.err == nil {
			_ = i.announce(ctx, Change{By: by, Err: next.err}) // all is refused either way
		}
	} else if err := i.announce(ctx, next.set.changeFrom(old.set, by)); err != nil {
		return &loaded{err: err} // not stored, so the next check tries again
	}
	i.current.Store(next)
	return next
}

func (i *Interceptor) announce(ctx context.Context, c Change) error {
	if c.Err == nil && len(c.Added)+len(c.Updated)+len(c.Removed) == 0 {
		return nil
	}
	if i.cfg.OnChange != nil {
		if err := i.cfg.OnChange(ctx, c); err != nil {
			return err
		}
	}
	if c.Err == nil {
		i.cfg.Logger.InfoContext(ctx, "defense: policy changed", "by", c.By, "added", c.Added, "updated", c.Updated, "removed", c.Removed)
	}
	return nil
}

// SetPolicy replaces the policy, all at once. by names the administrator. After
// an error, which may be that of [Config.OnChange], the old policy stands. With
// [Config.File], edit the file instead.
func (i *Interceptor) SetPolicy(ctx context.Context, by string, p Policy) error {
	switch {
	case i.cfg.File != "":
		return configError("the policy comes from %s; edit that", i.cfg.File)
	case blank(by):
		return configError("a new policy needs an administrator's name")
	}
	set, err := compile(p)
	if err != nil {
		return err
	}
	i.changing.Lock()
	defer i.changing.Unlock()
	if err := i.announce(ctx, set.changeFrom(i.current.Load().set, by)); err != nil {
		return err
	}
	i.current.Store(&loaded{set: set})
	return nil
}

// Health returns nil if actions can be checked now (§7.4), and otherwise the
// [nlp.ErrInterceptorUnavailable] that they get, with its cause.
func (i *Interceptor) Health(ctx context.Context) error {
	_, err := i.rules(ctx)
	return err
}
