package provider

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

func checkName(name string) error {
	if ref, err := nlp.ParseReference(name); err != nil || ref.Path != name {
		// The name is not repeated: it may be a value in the wrong place.
		return nlp.Errorf(nlp.ErrMalformed, "a secret's name is one to four segments of letters, digits, _ and -, such as api/TOKEN")
	}
	return nil
}

func checkSecret(s redact.Secret) error {
	if err := checkName(s.Name); err != nil {
		return err
	}
	if err := redact.Check(s.Value); err != nil {
		return &nlp.Error{Code: nlp.ErrMalformed, Detail: "the value of " + s.Name + " cannot be protected", Err: err}
	}
	return nil
}

// A history is the versions of one secret, oldest first.
type history []SecretRecord

func (h history) latest() *SecretRecord { return &h[len(h)-1] }

// live reports whether the secret has a current value.
func (h history) live() bool { return len(h) > 0 && !h.latest().Removed }

// withdrawn reports whether [Admin.RemoveSecret] has taken a version, also if the
// name has been given a value since. One that a rotation retired is not withdrawn.
func (h history) withdrawn(version int) bool {
	return !h.live() || slices.ContainsFunc(h, func(v SecretRecord) bool { return v.Version > version && v.RotationID == "" })
}

// histories returns the secrets whose last segment is base, or all for "", by name.
func (p *Provider) histories(ctx context.Context, base string) ([]history, error) {
	versions, err := p.store.SecretVersions(ctx, base)
	if err != nil {
		return nil, storeError(err)
	}
	var all []history
	for _, v := range slices.SortedFunc(slices.Values(versions), func(a, b SecretRecord) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Version, b.Version))
	}) {
		if n := len(all); n == 0 || all[n-1][0].Name != v.Name {
			all = append(all, nil)
		}
		all[len(all)-1] = append(all[len(all)-1], v)
	}
	return all, nil
}

// historyOf returns nil for a name that has never been stored.
func (p *Provider) historyOf(ctx context.Context, name string) (history, error) {
	all, err := p.histories(ctx, path.Base(name))
	if i := slices.IndexFunc(all, func(h history) bool { return h[0].Name == name }); i >= 0 {
		return all[i], nil
	}
	return nil, err
}

// AddSecret stores a copy of a secret. Its name is NAME, category/NAME,
// project/environment/NAME or project/environment/category/NAME. Its value has
// 4 bytes to 256 KiB, since only that can be redacted.
//
// If the name has that value already, AddSecret does nothing. If it has
// another, the error is [ErrConflict]: use [Admin.Rotate].
func (a *Admin) AddSecret(ctx context.Context, name string, value []byte) error {
	return a.AddSecrets(ctx, []redact.Secret{{Name: name, Value: value}})
}

// AddSecrets is [Admin.AddSecret] for several, such as those of [ParseSecrets].
// It stores none unless all are acceptable.
func (a *Admin) AddSecrets(ctx context.Context, secrets []redact.Secret) error {
	return a.do(ctx, func(ctx context.Context) error { return a.addSecrets(ctx, secrets, false) })
}

// AddHoneypot stores a decoy (chapter 06 §4.5). To agents it is a secret like
// any other, but an action that uses or prints it is an incident, and gets
// [nlp.ErrHoneypot]. detect.NewHoneypot makes a value.
func (a *Admin) AddHoneypot(ctx context.Context, name string, value []byte) error {
	return a.do(ctx, func(ctx context.Context) error {
		return a.addSecrets(ctx, []redact.Secret{{Name: name, Value: value}}, true)
	})
}

func (a *Admin) addSecrets(ctx context.Context, secrets []redact.Secret, honeypot bool) error {
	p := a.p
	next := make(map[string]int, len(secrets)) // zero: already stored
	for _, s := range secrets {
		if err := checkSecret(s); err != nil {
			return err
		}
		if _, twice := next[s.Name]; twice {
			return nlp.Errorf(nlp.ErrMalformed, "the secret %s is given twice", s.Name)
		}
		var err error
		if next[s.Name], err = p.nextVersion(ctx, s, honeypot); err != nil {
			return err
		}
	}
	// Once, at the end: each entry would otherwise rebuild the scrubber.
	defer p.watch.changed()
	for _, s := range secrets {
		version := SecretRecord{SecretID: SecretID{s.Name, next[s.Name]}, CreatedAt: p.now(), Honeypot: honeypot}
		if version.Version == 0 {
			continue
		}
		entry := record{actor: a.actor, action: "create", target: s.Name, meta: metadata{"new_version": versionDatum(version.Version)}}
		if honeypot {
			entry.meta["honeypot"] = flag(true)
		}
		err := p.recordThen(ctx, entry, func() error { return p.store.AddSecret(ctx, version, s.Value) })
		if errors.Is(err, ErrConflict) {
			// Replicas that start together add the same secrets.
			if n, again := p.nextVersion(ctx, s, honeypot); n == 0 {
				err = again
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func versionDatum(n int) datum { return fixed(nlp.SecretVersion(n).String()) }

// nextVersion returns the number that s is to be stored under, or 0 if it is stored.
func (p *Provider) nextVersion(ctx context.Context, s redact.Secret, honeypot bool) (int, error) {
	h, err := p.historyOf(ctx, s.Name)
	if err != nil || len(h) == 0 {
		return 1, err
	}
	if !h.live() {
		return h.latest().Version + 1, nil
	}
	values, err := p.store.SecretValues(ctx, []SecretID{h.latest().SecretID})
	if err != nil {
		return 0, storeError(err)
	}
	defer clear(values[0])
	if !bytes.Equal(values[0], s.Value) || h.latest().Honeypot != honeypot {
		return 0, fmt.Errorf("%w: %s is stored already; rotate it to change its value", ErrConflict, s.Name)
	}
	return 0, nil
}

// RemoveSecret destroys every version of a secret at once, and kills the
// actions that are using it, as a compromise calls for (NL-2.19). A later
// [Admin.AddSecret] goes on from the last version number.
func (a *Admin) RemoveSecret(ctx context.Context, name, reason string) error {
	return a.do(ctx, func(ctx context.Context) error {
		if err := checkName(name); err != nil {
			return err
		}
		defer a.p.watch.changed()
		_, err := a.p.withdraw(ctx, a.actor, "", reason, func(ctx context.Context, w *withdrawal) error {
			// Taken first, so that reason is scrubbed of the value.
			w.scrubber, _ = a.p.watched(ctx)
			h, err := a.p.historyOf(ctx, name)
			if err != nil || len(h) == 0 {
				return cmp.Or(err, errNoSecret(name))
			}
			for _, v := range slices.Backward(h) {
				err = errors.Join(err, a.p.store.RemoveSecret(ctx, v.SecretID))
				w.revoked[secretHold(v.SecretID)] = errNoSecret(name)
			}
			if err == nil {
				w.note("delete", name, metadata{"removed_version": versionDatum(h.latest().Version)})
			}
			return storeError(err)
		})
		return err
	})
}

func errNoSecret(ref string) error {
	return nlp.Errorf(nlp.ErrSecretNotFound, "there is no secret %s", ref).With("secret_ref", ref)
}

// Secrets describes every version of every secret, by name and then by version.
func (a *Admin) Secrets(ctx context.Context) ([]SecretRecord, error) {
	return administer(ctx, a, func(ctx context.Context) ([]SecretRecord, error) {
		all, err := a.p.histories(ctx, "")
		return slices.Concat(all...), err
	})
}

// listSecrets names the secrets that an agent has a current grant for.
func (p *Provider) listSecrets(ctx context.Context, who *principal, q *nlp.SecretQuery) (*nlp.SecretList, error) {
	entry := record{actor: who.actor(), action: "list", target: "secrets"}
	usable, err := p.usableSecrets(ctx, who)
	if err != nil {
		return nil, p.recordRefusal(ctx, entry, err)
	}
	list := &nlp.SecretList{Secrets: []string{}}
	for _, h := range usable {
		// An organization's secrets serve in every project and environment.
		if n := storedName(h[0].Name); n.project == "" || cmp.Or(q.Project, n.project) == n.project && cmp.Or(q.Environment, n.environment) == n.environment {
			list.Secrets = append(list.Secrets, n.whole)
		}
	}
	entry.meta = metadata{"count": number(len(list.Secrets))}
	if _, err := p.record(ctx, entry); err != nil {
		return nil, err
	}
	return list, nil
}

func (p *Provider) usableSecrets(ctx context.Context, who *principal) ([]history, error) {
	if err := p.attestPeer(ctx, who); err != nil {
		return nil, err
	}
	auth, err := p.authorityOf(ctx, who)
	if err != nil {
		return nil, err
	}
	all, err := p.histories(ctx, "")
	now := p.now()
	return slices.DeleteFunc(all, func(h history) bool { return !h.live() || !auth.mayUse(storedName(h[0].Name), now) }), err
}
