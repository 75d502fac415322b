package defense

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// An AllowEntry permits the actions that it matches (§5.2), unless a rule denies them.
type AllowEntry struct {
	ID string `json:"entry_id"`
	// Patterns are RE2, and heed case. One must match from the start of the
	// command as it is written; end it with $ to rule out more arguments. For a
	// template action the text is its output path, and for sdk_proxy
	// "provider service operation".
	Patterns    []string `json:"patterns"`
	Description string   `json:"description"`
	// AppliesTo lists action types. Empty: all.
	AppliesTo []nlp.ActionType `json:"applies_to,omitempty"`
	// MaxSecrets bounds the placeholders in the action. Nil: no bound.
	MaxSecrets *int `json:"max_secrets,omitzero"`
	// SecretRefs, unless nil, are globs that each reference must match as it is
	// written, without its version: * and ? stay within a segment, and ** does not.
	SecretRefs []string `json:"allowed_secret_refs,omitzero"`
	// Compound admits pipes, lists, redirections, substitutions, arithmetic,
	// expansions other than $name and ${name}, and leading assignments; a pattern
	// must then match the whole text. Otherwise the entry admits one program and
	// its arguments.
	Compound bool `json:"compound,omitzero"`
}

func (e *AllowEntry) fault() string {
	switch {
	case blank(e.Description):
		return "description is required"
	case e.MaxSecrets != nil && *e.MaxSecrets < 0:
		return "max_secrets must not be negative"
	}
	return typesFault(e.AppliesTo)
}

type allowEntry struct {
	patterns   []*regexp.Regexp
	types      []nlp.ActionType
	maxSecrets int              // negative: no bound
	refs       []*regexp.Regexp // nil: all
	compound   bool
}

var globToRegexp = strings.NewReplacer(`\*\*`, `.*`, `\*`, `[^/]*`, `\?`, `[^/]`)

func compileEntry(e AllowEntry) (entry allowEntry, err error) {
	entry = allowEntry{types: slices.Clone(e.AppliesTo), maxSecrets: -1, compound: e.Compound}
	if e.MaxSecrets != nil {
		entry.maxSecrets = *e.MaxSecrets
	}
	if e.SecretRefs != nil {
		entry.refs = []*regexp.Regexp{}
	}
	for _, glob := range e.SecretRefs {
		if glob == "*" { // as in a grant
			glob = "**"
		}
		re, err := compilePatterns([]string{globToRegexp.Replace(regexp.QuoteMeta(glob))}, wholeText)
		if err != nil {
			return entry, fmt.Errorf("allowed_secret_refs: %w", err)
		}
		entry.refs = append(entry.refs, re...)
	}
	form := atStart
	if e.Compound {
		form = wholeText
	}
	entry.patterns, err = compilePatterns(e.Patterns, form)
	return entry, err
}

// allows reports whether the allowlist, if there is one, admits the action.
func (set *ruleSet) allows(a *nlp.Action, match matcher) (bool, error) {
	if set.allow == nil {
		return true, nil
	}
	text, simple := strings.Trim(textOf(a), " \t\n"), true
	if isCommand(a.Type) {
		script, err := shell.Rewrite([]shell.Part{shell.Text(text)})
		simple = err == nil && script.Simple()
	}
	names, known := references(a)
	for _, e := range set.allow {
		if !appliesTo(e.types, a.Type) || !simple && !e.compound || !e.admits(names, known) {
			continue
		}
		if ok, err := match(e.patterns, text); ok || err != nil {
			return ok, err
		}
	}
	return false, nil
}

func (e *allowEntry) admits(names []string, known bool) bool {
	if e.maxSecrets >= 0 && (!known || len(names) > e.maxSecrets) {
		return false
	}
	return e.refs == nil || known && !slices.ContainsFunc(names, func(name string) bool {
		return !slices.ContainsFunc(e.refs, func(re *regexp.Regexp) bool { return re.MatchString(name) })
	})
}

// references returns the name in each of the action's references, and whether
// those are sure to be all.
func references(a *nlp.Action) (names []string, known bool) {
	var template string
	var bare []string
	var files map[string]string
	switch a.Type {
	case nlp.ActionTemplate:
		template = a.TemplateContent
	case nlp.ActionSDKProxy:
		bare = []string{a.CredentialsRef}
	case nlp.ActionInjectStdin:
		template, bare = a.Command, []string{a.SecretRef}
	case nlp.ActionInjectTempfile:
		template, files, bare = a.Command, a.FileRefs, slices.Collect(maps.Values(a.FileRefs))
	default:
		template = a.Template
	}
	segments, err := nlp.ParseTemplate(template)
	known = err == nil && (a.Type != nlp.ActionTemplate || a.TemplatePath == "")
	for _, s := range segments {
		if s.Ref != nil && files[s.Ref.String()] == "" {
			names = append(names, s.Ref.Name())
		}
	}
	for _, s := range bare {
		ref, err := nlp.ParseReference(s)
		names, known = append(names, ref.Name()), known && err == nil
	}
	return names, known
}
