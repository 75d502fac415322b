package provider

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp"
)

const identifierRule = "1 to 128 letters, digits or any of _ - . : @ +"

var (
	identifier    = regexp.MustCompile(`^[A-Za-z0-9_.:@+-]{1,128}$`)
	domainName    = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*$`)
	secretPattern = regexp.MustCompile(`^@?[A-Za-z0-9_.:/*?-]{1,512}$`)
)

// isIdentifier reports whether s is safe as a part of a store's key.
func isIdentifier(s string) bool { return identifier.MatchString(s) }

func isDomain(s string) bool { return len(s) <= 253 && domainName.MatchString(s) }

func validPatterns(patterns []string) bool {
	return !slices.ContainsFunc(patterns, func(p string) bool { return !secretPattern.MatchString(p) })
}

// A secretName is the whole name of a secret, and its parts. The name of a
// partner's secret or a backend's has no parts.
type secretName struct {
	whole                          string
	project, environment, category string
}

func nameOf(ref nlp.Reference) secretName {
	n := secretName{whole: ref.Name()}
	if ref.Domain == "" {
		n.project, n.environment, n.category, _ = ref.Parts()
	}
	return n
}

func storedName(name string) secretName { return nameOf(nlp.Reference{Path: name}) }

// matches reports whether one of the patterns covers the name.
func (n secretName) matches(patterns []string) bool {
	return slices.ContainsFunc(patterns, func(p string) bool {
		return p == "*" || matchGlob(p, n.whole) ||
			n.project != "" && matchGlob(p, n.whole[len(n.project)+len(n.environment)+2:])
	})
}

// within reports whether an identity's scope holds the name (chapter 01
// §4.3.5). A secret with no project belongs to the whole organization.
func (n secretName) within(scope *nlp.AgentScope) bool {
	if scope == nil {
		return true
	}
	return (n.project == "" || listed(scope.Projects, n.project) && listed(scope.Environments, n.environment)) &&
		(scope.Categories == nil || listed(scope.Categories, n.category)) &&
		(scope.SecretPatterns == nil || n.matches(scope.SecretPatterns))
}

func listed(list []string, s string) bool {
	return slices.Contains(list, "*") || s != "" && slices.Contains(list, s)
}

// matchGlob follows chapter 01 §4.3.5. It takes time proportional to the
// product of the lengths, whatever the pattern.
func matchGlob(pattern, name string) bool {
	if !isPattern(pattern) {
		return pattern == name
	}
	if strings.HasSuffix(name, "/") {
		return false
	}
	// reach[i] reports that the pattern so far matches name[:i].
	reach := make([]bool, len(name)+1)
	reach[0] = true
	for ; pattern != ""; pattern = pattern[1:] {
		c := pattern[0]
		if c == '*' {
			deep := strings.HasPrefix(pattern, "**")
			for i := range len(name) {
				reach[i+1] = reach[i+1] || reach[i] && (deep || name[i] != '/')
			}
			continue
		}
		for i := len(name); i > 0; i-- {
			reach[i] = reach[i-1] && (name[i-1] == c || c == '?' && name[i-1] != '/')
		}
		reach[0] = false
	}
	return reach[len(name)]
}

func subset[T comparable](inner, outer []T) bool {
	return !slices.ContainsFunc(inner, func(v T) bool { return !slices.Contains(outer, v) })
}

func isPattern(s string) bool { return strings.ContainsAny(s, "*?") }

// coversPattern reports whether all that inner matches is sure to be matched by
// one of outer. It errs towards no.
func coversPattern(outer []string, inner string) bool {
	return slices.ContainsFunc(outer, func(p string) bool {
		return p == "*" || p == "**" || p == inner || !isPattern(inner) && matchGlob(p, inner)
	})
}

// scopeWithin reports whether every secret within inner is within outer.
func scopeWithin(inner, outer *nlp.AgentScope) bool {
	if outer == nil {
		return true
	}
	if inner == nil {
		inner = &nlp.AgentScope{Projects: []string{"*"}, Environments: []string{"*"}}
	}
	within := func(inner, outer []string) bool { return slices.Contains(outer, "*") || subset(inner, outer) }
	orAll := func(list []string) []string {
		if list == nil {
			return []string{"*"}
		}
		return list
	}
	return within(inner.Projects, outer.Projects) && within(inner.Environments, outer.Environments) &&
		within(orAll(inner.Categories), orAll(outer.Categories)) &&
		!slices.ContainsFunc(orAll(inner.SecretPatterns), func(p string) bool { return !coversPattern(orAll(outer.SecretPatterns), p) })
}

// markKey returns a key of bounded length for a mark about parts, which may be
// any text.
func markKey(kind string, parts ...string) string {
	h := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(h, "%d:%s", len(part), part)
	}
	return kind + "/" + hex.EncodeToString(h.Sum(nil))
}
