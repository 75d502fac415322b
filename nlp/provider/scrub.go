package provider

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

const (
	// minWatchedLength is the shortest secret that is removed from the output
	// of an action that does not use it. A shorter one may be an ordinary word,
	// and a marker would confirm a guess to an agent that has no grant for it.
	minWatchedLength = 12
	// watchRefresh is how soon a secret that another replica added is watched.
	watchRefresh = 10 * time.Second
	maxRendered  = 1000
)

// A scrubber removes secrets from text. It is wiped when its last holder
// releases it.
type scrubber struct {
	// output is for what an agent reads; log knows the short secrets too.
	output, log *redact.Redactor
	// inOutput and logOnly are the secrets, with values of their own.
	inOutput, logOnly []redact.Secret
	honeypots         []string
	holders           atomic.Int64
}

func newScrubber(inOutput, logOnly []redact.Secret, honeypots []string) (*scrubber, error) {
	s := &scrubber{inOutput: cloneSecrets(inOutput), logOnly: cloneSecrets(logOnly), honeypots: honeypots}
	s.holders.Store(1)
	var err error
	s.output, err = redact.New(inOutput...)
	if s.log = s.output; err == nil && len(logOnly) > 0 {
		s.log, err = redact.New(slices.Concat(inOutput, logOnly)...)
	}
	if err != nil {
		s.release()
		return nil, &nlp.Error{Code: nlp.ErrSanitizationFailure, Detail: "a secret is too short or too long to redact, so nothing was run", Err: err}
	}
	return s, nil
}

func (s *scrubber) release() {
	if s == nil || s.holders.Add(-1) > 0 {
		return
	}
	for _, r := range []*redact.Redactor{s.output, s.log} {
		if r != nil {
			r.Wipe()
		}
	}
	wipeSecrets(s.inOutput)
	wipeSecrets(s.logOnly)
}

func (s *scrubber) forLog(text string) (clean string, found bool) {
	if text == "" {
		return "", false
	}
	clean, report := s.log.String(text)
	return clean, report.Count > 0
}

func (s *scrubber) logText(text string) string {
	clean, _ := s.forLog(text)
	return clean
}

// forAgent returns e without secrets, since a refusal may quote the request.
func (s *scrubber) forAgent(e *nlp.Error) *nlp.Error {
	if s == nil {
		return e
	}
	clean := *e
	clean.Detail, _ = s.output.String(e.Detail)
	clean.Fields = make(map[string]json.RawMessage, len(e.Fields))
	for name, value := range e.Fields {
		if value, _, err := s.output.JSON(value); err == nil {
			clean.Fields[name] = value
		}
	}
	if e.Err != nil {
		if text, found := s.forLog(e.Err.Error()); found {
			clean.Err = errors.New(text)
		}
	}
	return &clean
}

// honeypotIn returns the name of a decoy among what was removed, or "".
func (s *scrubber) honeypotIn(removed redact.Report) string {
	for _, hit := range removed.Hits {
		if slices.Contains(s.honeypots, hit.Name) {
			return hit.Name
		}
	}
	return ""
}

// scrub returns text without the watched secrets.
func (p *Provider) scrub(ctx context.Context, text string) (string, error) {
	s, err := p.watched(ctx)
	if err != nil {
		return "", err
	}
	defer s.release()
	return s.logText(text), nil
}

func cloneSecrets(secrets []redact.Secret) []redact.Secret {
	clones := make([]redact.Secret, len(secrets))
	for i, s := range secrets {
		clones[i] = redact.Secret{Name: s.Name, Value: bytes.Clone(s.Value)}
	}
	return clones
}

func wipeSecrets(secrets []redact.Secret) {
	for _, s := range secrets {
		clear(s.Value)
	}
}

// without returns those of secrets that are not in held.
func without(secrets, held []redact.Secret) []redact.Secret {
	var rest []redact.Secret
	for _, s := range secrets {
		if !slices.ContainsFunc(held, func(h redact.Secret) bool { return h.Name == s.Name && bytes.Equal(h.Value, s.Value) }) {
			rest = append(rest, s)
		}
	}
	return rest
}

// A watchList keeps one scrubber for the stored secrets, so that a secret that
// an earlier action left in a file is still removed when it is printed.
type watchList struct {
	mu      sync.Mutex
	current *scrubber
	ids     []SecretID
	// checked is when ids was compared with the store; zero after a change here.
	checked time.Time
	// rendered holds what template actions have written, of any length or origin.
	rendered []redact.Secret
}

// scrubberFor returns a scrubber for the watched secrets and own, to be released.
func (p *Provider) scrubberFor(ctx context.Context, own []redact.Secret) (*scrubber, error) {
	s, err := p.watched(ctx)
	if err != nil {
		return nil, err
	}
	extra := without(own, s.inOutput)
	if len(extra) == 0 {
		return s, nil
	}
	// One pass must know them all, or a secret inside another would split it.
	defer s.release()
	return newScrubber(slices.Concat(extra, s.inOutput), without(s.logOnly, extra), s.honeypots)
}

func (p *Provider) watched(ctx context.Context) (*scrubber, error) {
	w, now := &p.watch, p.cfg.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.checked.IsZero() || now.Sub(w.checked).Abs() >= watchRefresh {
		if err := w.refresh(ctx, p.store, p.cfg.Limits.WatchedSecrets); err != nil {
			return nil, storeError(err)
		}
		w.checked = now
	}
	w.current.holders.Add(1)
	return w.current, nil
}

func (w *watchList) refresh(ctx context.Context, store SecretStore, most int) (err error) {
	var versions []SecretVersion
	if most > 0 {
		if versions, err = store.SecretVersions(ctx, ""); err != nil {
			return err
		}
		versions = slices.DeleteFunc(slices.Clone(versions), func(v SecretVersion) bool { return v.Removed })
		slices.SortFunc(versions, func(a, b SecretVersion) int {
			return cmp.Or(b.CreatedAt.Compare(a.CreatedAt.Time), cmp.Compare(a.Name, b.Name), cmp.Compare(b.Version, a.Version))
		})
		versions = versions[:min(len(versions), most)]
	}
	ids := make([]SecretID, len(versions))
	for i, v := range versions {
		ids[i] = v.SecretID
	}
	if w.current != nil && slices.Equal(ids, w.ids) && len(without(w.rendered, w.current.inOutput)) == 0 {
		return nil
	}
	values, err := store.SecretValues(ctx, ids)
	if err != nil {
		return err
	}
	var long, short []redact.Secret
	var honeypots []string
	for i, value := range values {
		defer clear(value)
		switch s := (redact.Secret{Name: ids[i].Name, Value: value}); {
		case redact.Check(value) != nil:
		case len(value) < minWatchedLength:
			short = append(short, s)
		default:
			long = append(long, s)
		}
		if versions[i].Honeypot {
			honeypots = append(honeypots, ids[i].Name)
		}
	}
	s, err := newScrubber(slices.Concat(long, without(w.rendered, long)), without(short, w.rendered), honeypots)
	if err == nil {
		w.current.release()
		w.current, w.ids = s, ids
	}
	return err
}

// changed has the next scrubber built from what the store now holds.
func (w *watchList) changed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.checked = time.Time{}
}

// keep watches secrets that are about to be written to a lasting file.
func (w *watchList) keep(secrets []redact.Secret) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	extra := without(secrets, w.rendered)
	if len(w.rendered)+len(extra) > maxRendered {
		return nlp.Errorf(nlp.ErrIsolationFailure, "%d different secrets have been rendered to files, which is the most that are watched", maxRendered)
	}
	if len(extra) > 0 {
		w.rendered, w.checked = append(w.rendered, cloneSecrets(extra)...), time.Time{}
	}
	return nil
}

func (w *watchList) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current.release()
	wipeSecrets(w.rendered)
	w.current, w.rendered, w.checked = nil, nil, time.Time{}
}
