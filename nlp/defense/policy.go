package defense

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	maxPolicySize = 1 << 20
	maxPatterns   = 2000
	maxPatternLen = 4096

	ignoreCase = `(?i)%s`
	atStart    = `\A(?:%s)`
	wholeText  = `\A(?:%s)\z`
)

// A Policy is what an organization adds to the standard rules.
type Policy struct {
	Rules []Rule `json:"rules,omitempty"`
	// Allow, unless nil, is the only actions that may run (§5). Empty: none.
	Allow []AllowEntry `json:"allowlist,omitzero"`
	// Disable lists the IDs of standard rules to switch off. Only those that
	// monitor can be.
	Disable []string `json:"disable,omitempty"`
}

// A ruleSet is a compiled Policy. It shares no memory with it, and never changes.
type ruleSet struct {
	rules    []customRule
	allow    []allowEntry // nil: no allowlist
	disabled []string
	// items holds each part as JSON, by ID, to tell what a new policy changes.
	items map[string]string
}

type customRule struct {
	Rule
	patterns []*regexp.Regexp
}

var validID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:-]{0,127}$`)

func compile(p Policy) (*ruleSet, error) {
	set := &ruleSet{disabled: slices.Clone(p.Disable), items: map[string]string{}}
	if p.patternCount() > maxPatterns {
		return nil, configError("the policy has more than %d patterns", maxPatterns)
	}
	for i, r := range p.Rules {
		patterns, err := compilePatterns(r.Patterns, ignoreCase)
		if err = errors.Join(addItem(set, r.ID, r, r.fault()), err); err != nil {
			return nil, configError("rule %d (%.128q): %v", i+1, r.ID, err)
		}
		set.rules = append(set.rules, customRule{r.clone(), patterns})
	}
	if p.Allow != nil {
		set.allow, set.items[allowlistID] = []allowEntry{}, "on"
	}
	for i, e := range p.Allow {
		entry, err := compileEntry(e)
		if err = errors.Join(addItem(set, e.ID, e, e.fault()), err); err != nil {
			return nil, configError("allowlist entry %d (%.128q): %v", i+1, e.ID, err)
		}
		set.allow = append(set.allow, entry)
	}
	for _, r := range standardRules {
		if r.Monitor && !slices.Contains(p.Disable, r.ID) {
			set.items[r.ID] = "on"
		}
	}
	for _, id := range p.Disable {
		if !slices.ContainsFunc(standardRules, func(r *Rule) bool { return r.Monitor && r.ID == id }) {
			return nil, configError("disable: %.128q is not a standard rule that only monitors", id)
		}
	}
	return set, nil
}

func (p *Policy) patternCount() (n int) {
	for _, r := range p.Rules {
		n += len(r.Patterns)
	}
	for _, e := range p.Allow {
		n += len(e.Patterns) + len(e.SecretRefs)
	}
	return n
}

func addItem[T Rule | AllowEntry](set *ruleSet, id string, item T, fault string) error {
	switch {
	case !validID.MatchString(id) || strings.HasPrefix(strings.ToUpper(id), "NL-"):
		return errors.New(`the ID must be 1 to 128 letters, digits or any of _ . : - and not start with "NL-"`)
	case set.items[id] != "":
		return errors.New("the ID is used twice")
	case fault != "":
		return errors.New(fault)
	}
	data, err := strictjson.Marshal(item)
	set.items[id] = string(data)
	return err
}

// compilePatterns compiles each pattern inside form, which has one %s.
func compilePatterns(patterns []string, form string) (compiled []*regexp.Regexp, err error) {
	if len(patterns) == 0 {
		return nil, errors.New("patterns is required")
	}
	for _, p := range patterns {
		switch {
		case p == "" || len(p) > maxPatternLen:
			return nil, fmt.Errorf("a pattern has 1 to %d bytes", maxPatternLen)
		case strings.Contains(p, "\b"):
			return nil, fmt.Errorf(`pattern %q holds a backspace; in JSON a word boundary is \\b`, p)
		}
		// Alone first, so that a stray parenthesis cannot break out of form.
		re, err := regexp.Compile(p)
		if err == nil {
			re, err = regexp.Compile(fmt.Sprintf(form, p))
		}
		if err != nil {
			return nil, fmt.Errorf("pattern %q is not RE2, which has no lookaround or backreferences: %w", p, err)
		}
		compiled = append(compiled, re)
	}
	return compiled, nil
}

// changeFrom says how set differs from old.
func (set *ruleSet) changeFrom(old *ruleSet, by string) Change {
	c := Change{By: by}
	for _, id := range slices.Sorted(maps.Keys(set.items)) {
		if before, ok := old.items[id]; !ok {
			c.Added = append(c.Added, id)
		} else if before != set.items[id] {
			c.Updated = append(c.Updated, id)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(old.items)) {
		if _, ok := set.items[id]; !ok {
			c.Removed = append(c.Removed, id)
		}
	}
	return c
}

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, "defense: %s", fmt.Sprintf(format, args...))
}

// unusable is the error for a policy that cannot be read.
func unusable(cause error) error {
	return &nlp.Error{Code: nlp.ErrConfig, Detail: "defense", Err: cause}
}
