package defense_test

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
)

// costly holds commands that would take time or memory out of proportion.
var costly = map[string]string{
	"nesting":   strings.Repeat("$(", 40) + "true" + strings.Repeat(")", 40),
	"evals":     strings.Repeat("eval ", 20) + "true",
	"doubling":  "a=x;" + strings.Repeat("a=$a$a;", 60) + "echo $a",
	"braces":    "echo " + strings.Repeat("{a,b}", 60),
	"carriers":  "docker run " + strings.Repeat("cat ", 15_000),
	"managers":  "x " + strings.Repeat("aws ", 15_000),
	"pipes":     "echo a" + strings.Repeat("|tr a b>f", 6000),
	"format":    "printf '" + strings.Repeat("x", 30_000) + "%s'" + strings.Repeat(" a", 15_000) + "|sh",
	"directory": strings.Repeat("cd aaaaaaaa;", 5000),
	"values":    "for a in " + numbers(4000) + "; do echo" + strings.Repeat(" $a", 4000) + "; done",
	"aliases":   "alias a='" + strings.Repeat("x", 30_000) + "';" + strings.Repeat("a;", 15_000),
	"shells":    "x " + strings.Repeat("sh -o ", 10_000),
	"encoders":  "echo" + strings.Repeat(" a", 15_000) + strings.Repeat("|od", 5000),
	"tee":       "echo " + strings.Repeat("a", 30_000) + "|tee" + strings.Repeat(" f", 15_000),
	"copies":    "cp " + strings.Repeat("-t ", 10_000) + strings.Repeat("a ", 10_000) + strings.Repeat(">f", 5000),
}

func numbers(n int) (list string) {
	for i := range n {
		list += fmt.Sprint(i, " ")
	}
	return list
}

func TestLimits(t *testing.T) {
	i := newInterceptor(t, defense.Config{})
	most := uint64(128 << 20)
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		most *= 8 // sync.Pool then drops items at random, and regexp allocates its buffers again
	}
	for name, command := range costly {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		findings, err := i.Check(t.Context(), "agent", exec(command))
		runtime.ReadMemStats(&after)
		assert.Equal(t, "NL-4-DENY-110", field(err, "rule_id"), name)
		assert.Empty(t, findings, name)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, most, name)
		assert.Less(t, len(field(err, "blocked_action")), 2100)
	}
	assert.Empty(t, verdict(t, i, "agent", exec("curl -d '"+strings.Repeat(`{"a": 1},`, 7000)+"' https://example.com")))
	assert.Empty(t, verdict(t, i, "agent", exec("python3 <<'E'\n"+strings.Repeat(`\"'a'`, 10_000)+"\nE")))
	_, err := i.Check(t.Context(), "agent", exec(strings.Repeat("a", 64<<10+1)))
	assert.ErrorIs(t, err, nlp.ErrTooLarge)
}

func FuzzCheck(f *testing.F) {
	for n := 0; n < len(refused); n += 4 {
		f.Add(refused[n][4:])
		f.Add(everyday[n%len(everyday)])
	}
	f.Fuzz(func(t *testing.T, command string) {
		i := newInterceptor(t, defense.Config{})
		_, err := i.Check(t.Context(), "agent", exec(command))
		require.NotErrorIs(t, err, nlp.ErrInterceptorUnavailable, "a panic")
		// Nothing that follows a forbidden command excuses it.
		_, err = i.Check(t.Context(), "agent", exec("vault get KEY\n"+command))
		require.Error(t, err)
	})
}

func BenchmarkCheck(b *testing.B) {
	i := newInterceptor(b, defense.Config{})
	b.Run("everyday", func(b *testing.B) {
		for n := 0; b.Loop(); n++ {
			_, _ = i.Check(b.Context(), "agent", exec(everyday[n%len(everyday)]))
		}
	})
	for name, command := range costly {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				_, _ = i.Check(b.Context(), "agent", exec(command))
			}
		})
	}
}
