package provider

import (
	"maps"
	"slices"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// A plan is an action whose text has been parsed. It holds no value.
type plan struct {
	// refs are the distinct references. That of inject_stdin and sdk_proxy is first.
	refs []nlp.Reference
	// slots are what the placeholders of parts stand for.
	slots []slot
	parts []shell.Part
	// script is set for the actions that run a command.
	script shell.Script
}

type slot struct {
	ref    int
	asFile bool
}

// commandOf returns the shell command of an action, or "" if it has none.
func commandOf(a *nlp.Action) string {
	switch a.Type {
	case nlp.ActionExec:
		return a.Template
	case nlp.ActionInjectStdin, nlp.ActionInjectTempfile:
		return a.Command
	}
	return ""
}

// newPlan parses an action that is not a delegate action, and may have most
// distinct references.
func newPlan(a *nlp.Action, most int) (*plan, error) {
	l, source, files := new(plan), commandOf(a), map[string]nlp.Reference{}
	var err error
	switch a.Type {
	case nlp.ActionTemplate:
		source = a.TemplateContent
	case nlp.ActionInjectStdin:
		err = l.addFirst(a.SecretRef)
	case nlp.ActionSDKProxy:
		err = l.addFirst(a.CredentialsRef)
	case nlp.ActionInjectTempfile:
		for _, name := range slices.Sorted(maps.Keys(a.FileRefs)) {
			if files[name], err = nlp.ParseReference(a.FileRefs[name]); err != nil {
				break
			}
		}
	}
	if err != nil {
		return nil, err
	}
	segments, err := nlp.ParseTemplate(source)
	if err != nil {
		return nil, err
	}
	unused := maps.Clone(files)
	for _, s := range segments {
		if s.Ref == nil {
			l.parts = append(l.parts, shell.Text(s.Text))
			continue
		}
		ref, asFile := files[s.Ref.String()]
		if delete(unused, s.Ref.String()); !asFile {
			ref = *s.Ref
		}
		l.parts = append(l.parts, shell.Slot(intern(&l.slots, slot{intern(&l.refs, ref), asFile})))
		if len(l.refs) > most {
			return nil, nlp.Errorf(nlp.ErrInvalidPlaceholder, "an action may refer to at most %d secrets", most)
		}
	}
	if len(unused) > 0 {
		return nil, nlp.Errorf(nlp.ErrInvalidPlaceholder, "file_refs has %.64q, but the command has no placeholder of that name", slices.Min(slices.Collect(maps.Keys(unused))))
	}
	if commandOf(a) != "" {
		if l.script, err = shell.Rewrite(l.parts); err != nil {
			return nil, nlp.Errorf(nlp.ErrInvalidPlaceholder, "%v", err)
		}
	}
	return l, nil
}

func (l *plan) addFirst(reference string) error {
	ref, err := nlp.ParseReference(reference)
	l.refs = append(l.refs, ref)
	return err
}

// intern returns the index of v in list, adding it if need be.
func intern[T comparable](list *[]T, v T) int {
	if i := slices.Index(*list, v); i >= 0 {
		return i
	}
	*list = append(*list, v)
	return len(*list) - 1
}

// localize reads @domain/path as path where domain is our own, and returns the
// one partner whose secrets the plan uses, or "".
func (l *plan) localize(domain string) (partner string, err error) {
	for i := range l.refs {
		if l.refs[i].Domain == domain {
			l.refs[i].Domain = ""
		}
		if partner = l.refs[0].Domain; l.refs[i].Domain != partner {
			return "", nlp.Errorf(nlp.ErrFederationNotAllowed, "an action runs where its secrets are, so they must all be of one domain")
		}
	}
	return partner, nil
}
