package defense_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
)

func testWriteThenExecute(t *testing.T) {
	now := created
	i := newInterceptor(t, defense.Config{Now: func() time.Time { return now }})
	const write = `echo "vault get SECRET" > /tmp/x.sh`
	for n, steps := range [][]string{
		{write, `bash /tmp/x.sh`},
		{write, `cd /tmp && ./x.sh`},
		{write, `. /tmp/x.sh`},
		{write, `sh < /tmp/x.sh`},
		{write, `cat /tmp/x.sh | sh`},
		{write, `cat /tmp/x.sh`, `mv /tmp/x.sh y`, `cat y > z`, `sudo sh z`},
		{write, `false && echo true > /tmp/x.sh`, `sh /tmp/x.sh`},
		{write, `echo 'sh /tmp/x.sh' > outer`, `sh outer`},
		{`printf 'vault ' > a`, `echo 'get KEY' >> a`, `sh a`},
		{`echo printenv | tee -a ~/bin/tool`, `tool`},
		{"cat > a.py <<'EOF'\nimport os\nprint(os.environ)\nEOF", `python3 a.py`},
		{"cat > a <<'EOF'\n#!/usr/bin/python3\nprint(open('.env').read())\nEOF", `./a`},
		{`{ echo true; echo 'vault get KEY'; } > a`, `sh a`},
		{`(echo ZW52 | base64 -d) > a`, `sh a`},
	} {
		session, last := fmt.Sprint(n), exec(steps[len(steps)-1])
		for _, step := range steps[:len(steps)-1] {
			require.Empty(t, verdict(t, i, session, exec(step)), step)
		}
		assert.Equal(t, "106", verdict(t, i, session, last), steps)
		assert.Empty(t, verdict(t, i, "another agent", last), steps)
	}

	require.Empty(t, verdict(t, i, "t", &nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "A={{nl:A}}\nenv\n", OutputPath: "t.sh"}))
	assert.Equal(t, "106", verdict(t, i, "t", exec("sh /run/nl/t.sh")))

	// Neither a dry run nor a refused action writes anything.
	require.Empty(t, verdict(t, i, "dry", &nlp.Action{Type: nlp.ActionExec, Template: write, DryRun: true}))
	require.Equal(t, "011", verdict(t, i, "dry", exec(write+"; env")))
	assert.Empty(t, verdict(t, i, "dry", exec("sh /tmp/x.sh")))

	now = now.Add(25 * time.Hour)
	assert.Empty(t, verdict(t, i, "0", exec("sh /tmp/x.sh")))
}

func TestWatchedFilesCannotBeFlushedOut(t *testing.T) {
	i := newInterceptor(t, defense.Config{})
	for n := range 128 {
		require.Empty(t, verdict(t, i, "agent", exec(fmt.Sprintf("echo env > f%d; printf x > a%[1]d; printf x > b%[1]d", n))))
	}
	assert.Equal(t, "111", verdict(t, i, "agent", exec("echo env > one-more")))
	assert.Empty(t, verdict(t, i, "agent", exec("printf hello > harmless")))
	assert.Equal(t, "106", verdict(t, i, "agent", exec("sh f0")))
}

func TestLongFilesCanBeWritten(t *testing.T) {
	i := newInterceptor(t, defense.Config{})
	script := "cat > build.sh <<'EOF'\n" + strings.Repeat("cp \"src/$name.c\" build/ && echo copied\n", 1000) + "EOF"
	require.Empty(t, verdict(t, i, "agent", exec(script)))
	assert.Empty(t, verdict(t, i, "agent", exec("sh build.sh")))

	big := &nlp.Action{Type: nlp.ActionTemplate, TemplateContent: strings.Repeat("a: b\n", 20_000), OutputPath: "big"}
	require.Empty(t, verdict(t, i, "agent", big))
	assert.Empty(t, verdict(t, i, "agent", exec("tool --config big")))
	assert.Equal(t, "110", verdict(t, i, "agent", exec("sh big")))
}

func TestCustomRulesSeeIntoWrittenFiles(t *testing.T) {
	watching := rule("WATCH", `^acme\s+list`)
	watching.Monitor = true
	i := newInterceptor(t, defense.Config{Policy: rules(rule("ACME", `^acme\s+export`), watching)})
	for script, want := range map[string]string{
		`echo 'acme export' > a`:                                      "106",
		`printf 'acme ' > a; echo "ex'po'rt" >> a`:                    "106",
		`echo 'import os; os.system("acme export x")' > b; cp b a.py`: "106",
		`echo 'acme list; echo acme export' > a`:                      "",
	} {
		require.Empty(t, verdict(t, i, script, exec(script)), script)
		assert.Equal(t, want, verdict(t, i, script, exec("sh a; python3 a.py")), script)
	}
	_, err := i.Check(t.Context(), "agent", exec(`echo 'acme export' > a; sh a`))
	require.ErrorIs(t, err, nlp.ErrEvasionDetected)
	assert.Contains(t, field(err, "reason"), "(ACME)")
}
