package provider

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestGlobs(t *testing.T) {
	for pattern, names := range map[string]map[string]bool{
		"api/*":    {"api/KEY": true, "shop/dev/api/KEY": true, "api/v2/KEY": false, "my-api/KEY": false, "KEY": false},
		"api/**":   {"api/KEY": true, "api/v2/KEY": true, "db/KEY": false},
		"DB_?":     {"DB_A": true, "DB_AB": false, "shop/dev/DB_A": true, "db/DB_A": false},
		"shop/*/K": {"shop/dev/K": true, "shop/dev/db/K": false},
		"*":        {"K": true, "a/b/c/K": true},
	} {
		for name, want := range names {
			require.Equal(t, want, storedName(name).matches([]string{pattern}), "%s on %s", pattern, name)
		}
	}
}

// The matchers agree with package regexp.
func FuzzPatterns(f *testing.F) {
	f.Add("a*/**b?", "ax/y/zbc")
	f.Add("a * b*b", "a x bb")
	f.Add("a*a", "a")
	plain := regexp.MustCompile(`^[a-c/*? ]{1,24}$`)
	f.Fuzz(func(t *testing.T, pattern, text string) {
		if pattern, text = strings.TrimSpace(pattern), strings.Trim(text, " /"); !plain.MatchString(pattern) || !plain.MatchString(text) {
			return
		}
		glob := strings.NewReplacer("**", ".*", "*", "[^/]*", "?", "[^/]").Replace(pattern)
		require.Equal(t, regexp.MustCompile("^"+glob+"$").MatchString(text), matchGlob(pattern, text))
		command := strings.NewReplacer("*", ".*", "?", `\?`).Replace(pattern)
		require.Equal(t, regexp.MustCompile("^"+command+"$").MatchString(text), matchesCommand([]string{pattern}, text))
	})
}
