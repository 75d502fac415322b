package provider

import (
	"cmp"
	"context"
	"slices"
	"sync"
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
	defer s.release()
	return s.widen(extra)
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

func (w *watchList) refresh(ctx context.Context, store Store, most int) (err error) {
	var versions []SecretRecord
	if most > 0 {
		if versions, err = store.SecretVersions(ctx, ""); err != nil {
			return err
		}
		versions = slices.DeleteFunc(slices.Clone(versions), func(v SecretRecord) bool { return v.Removed })
		slices.SortFunc(versions, func(a, b SecretRecord) int {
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
