package provider

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

// A resolved reference names one secret, whose value has not been read.
type resolved struct {
	name secretName
	ref  nlp.Reference
	// version is zero for a backend's or a partner's secret.
	version              int
	deprecated, honeypot bool
}

func (r *resolved) stored() bool { return r.ref.Provider == "" && r.ref.Domain == "" }

// errUncovered is what find returns, whether or not the secret exists, so that
// an agent learns no name that it has no grant for.
var errUncovered = errors.New("no permission names the secret")

// find returns the secret that ref means to an authority (chapter 02 §4.3),
// with its history if it is stored here.
func (p *Provider) find(ctx context.Context, a *authority, ref nlp.Reference, where map[string]string) (resolved, history, error) {
	r := resolved{name: nameOf(ref), ref: ref}
	var best []history
	if r.stored() {
		all, err := p.histories(ctx, path.Base(ref.Path))
		if err != nil {
			return r, nil, err
		}
		top := -1
		for _, h := range all {
			n := storedName(h[0].Name)
			if !h.live() || !n.answersTo(r.name) {
				continue
			}
			if len(a.covering(n)) == 0 {
				r.honeypot = r.honeypot || h.latest().Honeypot
			} else if rank := n.precedence(r.name, where); rank > top {
				top, best = rank, []history{h}
			} else if rank == top {
				best = append(best, h)
			}
		}
	}
	switch {
	case len(best) == 1:
		r.name, r.honeypot = storedName(best[0][0].Name), best[0].latest().Honeypot
		return r, best[0], nil
	case len(best) > 1:
		names := make([]string, len(best))
		for i, h := range best {
			names[i] = h[0].Name
		}
		r.honeypot = false
		return r, nil, nlp.Errorf(nlp.ErrAmbiguousReference, "%s matches %d secrets", ref.Path, len(names)).With("secret_ref", ref.Path).With("matches", names)
	case len(a.covering(r.name)) == 0:
		return r, nil, errUncovered
	case r.stored():
		return r, nil, errNoSecret(ref.Path)
	case ref.Provider != "" && p.cfg.Backends[ref.Provider] == nil:
		return r, nil, nlp.Errorf(nlp.ErrBackendNotConfigured, "there is no secret store %s", ref.Provider).With("provider", ref.Provider)
	case ref.Provider != "" && ref.Version != nlp.VersionLatest:
		return r, nil, nlp.Errorf(nlp.ErrInvalidPlaceholder, "a secret of the store %s takes no version", ref.Provider)
	}
	return r, nil, nil
}

// answersTo reports whether a stored name, whose last segment is that of ref,
// is one that ref may mean.
func (n secretName) answersTo(ref secretName) bool {
	if ref.project != "" {
		return n.whole == ref.whole
	}
	return ref.category == "" || ref.category == n.category
}

// precedence ranks the secrets that a short reference may mean (chapter 02
// §4.4). One from another project or environment than the context's comes last.
func (n secretName) precedence(ref secretName, where map[string]string) int {
	project, environment := where["project"], where["environment"]
	switch {
	case n.project == "" && n.whole == ref.whole:
		return 2 // it has no longer name to be told apart by
	case n.project == "":
		return 1
	case project+environment == "", project != "" && project != n.project, environment != "" && environment != n.environment:
		return 0
	}
	return 3
}

// pick sets the version that the reference selects now (chapter 08 §8.1).
func (r *resolved) pick(h history, now nlp.Time) error {
	want := int(r.ref.Version)
	if want <= 0 {
		want += h.latest().Version
	}
	i := slices.IndexFunc(h, func(v SecretRecord) bool { return v.Version == want })
	gone := i < 0 || h[i].Removed
	r.deprecated = false
	if !gone && i+1 < len(h) {
		// The times decide, so that a task that runs late prolongs nothing.
		gone, r.deprecated = !now.Before(h[i+1].CleanupAt.Time), !now.Before(h[i+1].GraceEnds.Time)
	}
	if gone {
		return errNoSecret(r.ref.String())
	}
	r.version = want
	return nil
}

// read is the moment of resolution (chapter 02 §8.7.0). It picks the versions
// again, since a rotation may have come while the action was being authorized.
func (j *job) read(ctx context.Context) ([]redact.Secret, error) {
	for i := range j.secrets {
		r := &j.secrets[i]
		if !r.stored() {
			continue
		}
		h, err := j.p.historyOf(ctx, r.name.whole)
		if err != nil || !h.live() {
			return nil, cmp.Or(err, errNoSecret(r.name.whole))
		}
		if h.latest().Honeypot {
			return nil, j.touched(r.name.whole)
		}
		if err := r.pick(h, j.p.now()); err != nil {
			return nil, err
		}
		// A removal from here on finds the action; an earlier one leaves no value.
		j.p.running.hold(j.run, secretHold(SecretID{r.name.whole, r.version}))
	}
	return j.p.read(ctx, j.secrets)
}

// noteDeprecated warns of old versions in the log (chapter 08 §8.2, phase 4).
func (j *job) noteDeprecated() {
	var old []string
	for _, r := range j.secrets {
		if r.deprecated {
			old = append(old, r.name.whole+"@"+nlp.SecretVersion(r.version).String())
		}
	}
	if len(old) > 0 {
		j.entry.meta["severity"], j.entry.meta["deprecated_versions"] = fixed("WARNING"), fixed(strings.Join(old, ","))
	}
}

// read returns the values of secrets, in order, for the caller to wipe.
func (p *Provider) read(ctx context.Context, secrets []resolved) (values []redact.Secret, err error) {
	var ids []SecretID
	for _, r := range secrets {
		if r.stored() {
			ids = append(ids, SecretID{r.name.whole, r.version})
		}
	}
	var stored [][]byte
	if len(ids) > 0 {
		if stored, err = p.store.SecretValues(ctx, ids); err != nil {
			return nil, storeError(err)
		}
	}
	values = make([]redact.Secret, len(secrets))
	for i, r := range secrets {
		values[i].Name = r.name.whole
		if r.stored() {
			values[i].Value, stored = stored[0], stored[1:]
		} else if err == nil {
			values[i].Value, err = p.readBackend(ctx, r.ref)
		}
		if err == nil && values[i].Value == nil {
			err = errNoSecret(r.ref.String())
		}
	}
	if err != nil {
		wipeSecrets(values)
		return nil, err
	}
	return values, nil
}

func (p *Provider) readBackend(ctx context.Context, ref nlp.Reference) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, nlp.DefaultActionTimeout) // chapter 02 §4.3.1
	defer cancel()
	value, err := contain(func() ([]byte, error) { return p.cfg.Backends[ref.Provider](ctx, ref.Path) })
	if err == nil {
		return value, nil
	}
	clear(value)
	if errors.Is(err, ErrNotFound) {
		return nil, errNoSecret(ref.String())
	}
	return nil, (&nlp.Error{Code: nlp.ErrBackendUnavailable, Err: err}).With("provider", ref.Provider)
}

var errPanic = errors.New("a configured function panicked")

// contain calls the user's code. What it panics with may be a secret, and is dropped.
func contain[T any](f func() (T, error)) (v T, err error) {
	defer func() {
		if recover() != nil {
			err = errPanic
		}
	}()
	return f()
}
