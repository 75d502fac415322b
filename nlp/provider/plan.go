package provider

import (
	"errors"
	"io"
	"maps"
	"path/filepath"
	"slices"

	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// maxTemplateBytes bounds a file of ExecConfig.TemplateDir.
const maxTemplateBytes = 1 << 20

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

// readTemplate returns a file of the template directory. Neither .. nor a link
// leads out of it.
func (p *Provider) readTemplate(name string) (string, error) {
	if p.templates == nil {
		return "", nlp.Errorf(nlp.ErrForbidden, "this provider reads no template files; send template_content")
	}
	if dir, err := filepath.Abs(p.cfg.Exec.TemplateDir); err == nil && filepath.IsAbs(name) {
		if inside, err := filepath.Rel(dir, name); err == nil {
			name = inside
		}
	}
	data, err := p.readRegularFile(name)
	if err != nil {
		return "", &nlp.Error{Code: nlp.ErrMalformed, Detail: "template_path names no file in the provider's template directory", Err: err}
	}
	if len(data) > maxTemplateBytes {
		return "", nlp.Errorf(nlp.ErrTooLarge, "the template file is larger than 1 MiB")
	}
	if data, err = textfile.Decode(data); err != nil {
		return "", nlp.Errorf(nlp.ErrMalformed, "the template file: %v", err)
	}
	return string(data), nil
}

func (p *Provider) readRegularFile(name string) ([]byte, error) {
	// Opening a named pipe would block.
	if info, err := p.templates.Stat(name); err != nil || !info.Mode().IsRegular() {
		return nil, errors.Join(err, errors.New("not a regular file"))
	}
	file, err := p.templates.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxTemplateBytes+1))
}
