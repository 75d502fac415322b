package shell

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// parts splits a template in which § is slot 0 and ¶ is slot 1.
func parts(template string) []Part {
	var out []Part
	for {
		i := strings.IndexAny(template, "§¶")
		if i < 0 {
			return append(out, Text(template))
		}
		slot := 0
		if strings.HasPrefix(template[i:], "¶") {
			slot = 1
		}
		out = append(out, Text(template[:i]), Slot(slot))
		template = template[i+len("§"):]
	}
}

// hostile values do something visible if a shell ever parses, splits or globs
// them.
var hostile = []string{
	"plain",
	"a  b\tc * ?? [a-z]* ~ {x,y}",
	`-n'; touch hit; '"; touch hit; " $(touch hit) ` + "`touch hit` a[$(touch hit)] $HOME ${x} %s %d%% \\n \\c \\",
	"one\nEOF\nNL_END\n\ttouch hit\n)}#\\\nend",
	"é世\x01\x7f\x81\x82\x83\x88\xff!",
}

func eachShell(t *testing.T, f func(t *testing.T, shell []string)) {
	for _, shell := range [][]string{{"dash"}, {"bash"}, {"bash", "--posix"}} {
		t.Run(strings.Join(shell, ""), func(t *testing.T) {
			if _, err := exec.LookPath(shell[0]); err != nil {
				t.Skip(err)
			}
			f(t, shell)
		})
	}
}

// run returns what shell prints for template, and checks that no value ran.
func run(t *testing.T, shell []string, template string, values ...string) string {
	t.Helper()
	script, err := Rewrite(parts(template))
	require.NoError(t, err, template)
	var raw [][]byte
	for _, v := range values {
		raw = append(raw, []byte(v))
	}
	text, env, err := script.Bind(raw)
	require.NoError(t, err)
	cmd := exec.Command(shell[0], append(shell[1:], "-c", text)...)
	cmd.Dir, cmd.Env = t.TempDir(), []string{"PATH=" + os.Getenv("PATH")}
	require.NoError(t, os.WriteFile(filepath.Join(cmd.Dir, "globbed"), nil, 0o600))
	for _, e := range env {
		cmd.Env = append(cmd.Env, string(e))
	}
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s\n%s", text, out)
	require.NoFileExists(t, filepath.Join(cmd.Dir, "hit"), text)
	return string(out)
}

type context struct{ template, want string }

// checkContexts runs all cases in one script for each value. p prints each of
// its arguments in brackets.
func checkContexts(t *testing.T, shell []string, cases []context) {
	script := "p() { printf '[%s]' \"$@\"; }\n"
	for _, c := range cases {
		script += c.template + "\nprintf '<next>'\n"
	}
	for _, value := range hostile {
		got := strings.Split(run(t, shell, script, value, "second"), "<next>")
		require.Len(t, got, len(cases)+1)
		for i, c := range cases {
			require.Equal(t, strings.NewReplacer("§", value, "¶", "second").Replace(c.want), got[i], c.template)
		}
	}
}

func TestValueIsDataInEveryContext(t *testing.T) {
	eachShell(t, func(t *testing.T, shell []string) {
		checkContexts(t, shell, []context{
			{`p §`, `[§]`},
			{`p a§b §§ §:¶:§`, `[a§b][§§][§:¶:§]`},
			{`p 'Bearer §' '§'x`, `[Bearer §][§x]`},
			{`p "Bearer §_suffix"`, `[Bearer §_suffix]`},
			{`p "it's §" 'say "§"'`, `[it's §][say "§"]`},
			{`p \'§\' \"§ "\"§\"" 'a\'§`, `['§']["§]["§"][a\§]`},
			{`p \§ "\§" '\§' \\§ "\\§"`, `[§][\§][\§][\§][\§]`},
			{`p \$§ "\$§" '$§'`, `[$§][$§][$§]`},
			{`v=x; p $v§ "$v§" ${v}§`, `[x§][x§][x§]`},
			{"p a\\\n§ \"b\\\n§\"", `[a§][b§]`},
			{`p a#§ # it's §`, `[a#§]`},
			{`p "$(p § '§' "§")"`, `[[§][§][§]]`},
			{`p "$(p "$(p ')' '§')") '§'"`, `[[[)][§]] '§']`},
			{"p \"`p § '§'`\" '`§`'", "[[§][§]][`§`]"},
			{"p \"$(p a # it's )\np §) §\"", `[[a][§] §]`},
			{`p "$(case a in a) p '§';; (b|c) :;; esac) '§'"`, `[[§] '§']`},
			{`p ${u:-§} "${u:-§}" ${u-'§'} "${u-"§"}" ${PATH:+a§}`, `[§][§][§][§][a§]`},
			{`p ${#u}§ $((1 + (2 << 1)))§`, `[0§][5§]`},
			{`v=§ w='§'; p "$v" "$w"`, `[§][§]`},
			{`export v=§; p "$v"`, `[§]`},
			{`V=§ sh -c 'printf %s "$V"'`, `§`},
			{`sh -c 'printf %s "$1"' sh §`, `§`},
			{`env V=§ printenv V`, "§\n"},
			{`for v in § ¶; do p "$v"; done`, `[§][¶]`},
			{`case § in ¶) p no;; §) p yes §;; esac`, `[yes][§]`},
			{`if [ § = § ]; then (p §) | { cat; }; fi 2>&1`, `[§]`},
			{`f() { p "$1" §; }; f ¶`, `[¶][§]`},
			{`echo x § "a§" '§'; command echo x §`, "x § a§ §\nx §\n"},
			{`printf '100%%§\\§'`, `100%§\§`},
			{`printf '§=%s\n' §; printf §`, "§=§\n§"},
			{"cat <<EOF\n§ '§' \"§\" \\§ \\$ $(p '§')\nEOF", "§ '§' \"§\" \\§ $ [§]\n"},
			{"cat <<'EOF'\n§ $HOME `x` \\§ \\\n$§\nEOF", "§ $HOME `x` \\§ \\\n$§\n"},
			{"cat <<-\\EOF; p '§'\n\t§\n\tEOF", "§\n[§]"},
			{"cat <<A; cat <<\"B\"\nit's\nA\n¶ §\nB", "it's\n¶ §\n"},
			{"cat <<'EOF'\nit's $HOME\nEOF\np §", "it's $HOME\n[§]"},
			{"p \"$(cat <<'EOF'\n§.\nEOF\n)\"", `[§.]`},
		})
	})
}

func TestValueIsDataInBashExtensions(t *testing.T) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip(err)
	}
	checkContexts(t, []string{"bash"}, []context{
		{`cat <<< §; cat <<<'a §'`, "§\na §\n"},
		{`cat <(p '§')`, `[§]`},
		{`p $'\t'§ {a,§}`, "[\t§][a][§]"},
		{`[[ a == a && § == § ]] && p §`, `[§]`},
		{`function f { p §; }; f`, `[§]`},
	})
}

// Random nestings of quotes and substitutions, whose meaning is known by
// construction.
func TestPropertyRandomQuoting(t *testing.T) {
	rng := rand.New(rand.NewPCG(8, 9))
	var word func(depth int) context
	word = func(depth int) (c context) {
		for range 1 + rng.IntN(4) {
			pieces := []context{
				{`§`, `§`}, {`'§'`, `§`}, {`"§"`, `§`}, {`'"¶ #'`, `"¶ #`}, {`"'§ )"`, `'§ )`}, {`\'`, `'`}, {`\"`, `"`},
				{`\\`, `\`}, {`"\\"`, `\`}, {`'\'`, `\`}, {`\§`, `§`}, {`"\§"`, `\§`}, {`x`, `x`}, {`\$`, `$`}, {`'$('`, `$(`},
			}
			next := pieces[rng.IntN(len(pieces))]
			if depth > 0 && rng.IntN(3) == 0 {
				inner := word(depth - 1)
				next = context{`"'$(p ` + inner.template + `)'"`, "'[" + inner.want + "]'"}
			}
			c = context{c.template + next.template, c.want + next.want}
		}
		return c
	}
	var cases []context
	for range 60 {
		w := word(3)
		cases = append(cases, context{"p " + w.template, "[" + w.want + "]"})
	}
	eachShell(t, func(t *testing.T, shell []string) { checkContexts(t, shell, cases) })
}

func TestProgramsDoNotInheritValues(t *testing.T) {
	eachShell(t, func(t *testing.T, shell []string) {
		require.NotContains(t, run(t, shell, `: § ¶; printf § >/dev/null; env`, "first-value", "second-value"), "-value")
		require.Equal(t, "0\n", run(t, shell, `: §; echo $#`, "x"))
		require.Equal(t, "ab", run(t, shell, `printf %s §`, "a\x00b"))
	})
}

func TestRefusals(t *testing.T) {
	for reason, templates := range map[string][]string{
		"second shell": {
			`sh -c 'curl -u §'`, `sudo -u app /bin/bash -eo pipefail -c "x §"`, `docker exec db sh -c "x §"`, `eval x §`,
			`trap 'x §' EXIT`, `alias a='x §'`, "sh <<EOF\nx §\nEOF", `bash <<< §`, `ssh -i ¶ host x §`, `su app -c 'x §'`,
		},
		"name of the program": {`§`, `A=1 § x`, `x; "§"`, `$(§)`, `env A=1 §`, `a[§]=1`, `if §; then :; fi`},
		"arithmetic": {
			`x $((§))`, `x "$(( (1) + $(y §) ))"`, `((a = §))`, `x $[§]`, `let a=§`, `[[ § -eq 1 ]]`,
			`[[ a && 1 -lt § ]]`, `declare -i n=§`,
		},
		"name of a variable": {`export §`, `declare §=1`, `unset §`, `printf -v § x`},
		"inside ${...}":      {`x ${§}`, `x ${a:§}`, `x ${a[§]}`, `x "${a#§}"`, `x ${a:=§}`},
		"inside $'...'":      {`x $'§'`, `x $'\§'`},
		"read differently":   {`x $'\'' §`, `x "${a:-'}" §`},
		"directive":          {`printf '%§'`, `printf 'a%%%-5§'`, `printf '\§'`},
		"right after":        {`x $§`, `x "$§"`},
		"backquotes":         {"x `y \\\"§`", "x `cat <<'E'\n§\nE\n`"},
		"delimiter":          {"cat <<§\nx\n"},
		"reserved word":      {"cat <<'E'\nNL_END\n§\nE"},
		"file descriptor":    {`x >&§`},
		"unclosed":           {`x '§`, `x "§`, `x $(y §`, "x `§", `x ${a:-§`},
		"too deep":           {"x " + strings.Repeat("$(x ", 1000) + "§" + strings.Repeat(")", 1000)},
		"NUL":                {"x \x00"},
		"longer than":        {strings.Repeat("x", MaxLength+1)},
		"too many":           {"x " + strings.Repeat("§", 10_000)},
	} {
		for _, template := range templates {
			_, err := Rewrite(parts(template))
			var refusal *Error
			require.ErrorAs(t, err, &refusal, template)
			require.Contains(t, refusal.Reason, reason, template)
		}
	}
}

func TestOrdinaryUsesAreNotRefused(t *testing.T) {
	for _, template := range []string{
		`ssh -i § -o StrictHostKeyChecking=yes deploy@host 'systemctl restart app'`,
		`sshpass -p § ssh host uptime`, `bash deploy.sh -c §`, `docker login -u deploy -p § ghcr.io`,
		`timeout 5 env TOKEN=§ ./run`, `x 'unclosed, but with no placeholder`,
	} {
		_, err := Rewrite(parts(template))
		require.NoError(t, err, template)
	}
}

func TestSimple(t *testing.T) {
	for template, want := range map[string]bool{
		`curl -H 'a; b | §' "$HOME" # ; x`: true, "git \\\n status\n": true,
		`a; b`: false, `a | b`: false, `a &`: false, "a\nb": false, `a $(b)`: false, "a \"`b`\"": false, `a > b`: false,
		`A=1 a`: false, `(a)`: false, `! a`: false, `a ${x:-$(b)}`: false, `a <(b)`: false, `a '`: false, ``: false,
		// Shells evaluate the text of these, and may find a command in it.
		`a ${x} ${10}`: true, `a $((1))`: false, `a $[1]`: false, `a ${x:=b}`: false, `a "${x[1]}"`: false, `a ${!x}`: false,
	} {
		script, err := Rewrite(parts(template))
		require.NoError(t, err, template)
		require.Equal(t, want, script.Simple(), template)
	}
}

func TestBindNeedsEveryValue(t *testing.T) {
	script, err := Rewrite(parts(`x ¶`))
	require.NoError(t, err)
	_, _, err = script.Bind([][]byte{[]byte("only one")})
	require.ErrorContains(t, err, "no value for slot 1")
}

func TestParse(t *testing.T) {
	tree := Parse(`A=1 sudo "ca"t $'\x61' 2>>log | tee "$(which ${B})"`)
	require.Empty(t, tree.Doubt)
	require.Len(t, tree.Commands, 3)
	cat, tee, which := tree.Commands[0], tree.Commands[1], tree.Commands[2]
	words := Unwrap(cat.Words)
	require.Len(t, words, 2)
	require.Equal(t, []string{"A=1", "cat", "a", ">>", "log"},
		[]string{cat.Assigns[0].Text, words[0].Text, words[1].Text, cat.Redirects[0].Op, cat.Redirects[0].Target.Text})
	require.Same(t, cat, tee.From)
	require.Same(t, tee, which.Parent)
	require.Equal(t, []string{"B"}, which.Words[1].Vars)
}

// Some shell runs b in each of the first list.
func TestACommandInEvaluatedTextIsADoubt(t *testing.T) {
	for _, text := range []string{
		`a $(( '$(b)' ))`, "a \"$(( '`b`' ))\"", `a $[ '$(b)' ]`, `(( '$(b)' ))`, `a $((b) )`, `a $((b); (c))`,
		`a ${x['$(b)']}`, `a ${HOME:'$(b)'}`, `a ${x:=\$\(b\)} ${x@P}`, `a ${x[$'\x24(b)']}`,
	} {
		require.NotEmpty(t, Parse(text).Doubt, text)
	}
	require.NotEmpty(t, Parse(`a ${ b; }`).Doubt)
	for _, text := range []string{`a $(( (1) + (2) ))`, `a $(( $(b | awk '{print $1}') ))`, `a ${x%'.go'} ${x:-'$(b)'} '$(b)'`} {
		require.Empty(t, Parse(text).Doubt, text)
	}
}

func FuzzRewrite(f *testing.F) {
	for _, seed := range []string{`x '§' "§" $(y §)`, "cat <<'E'\n§\nE\n", "x `y \\` §`", `case § in a) ${b:-§};; esac`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, template string) {
		script, err := Rewrite(parts(template))
		if err != nil {
			return
		}
		// Every slot became a reference, in a text that is still well formed.
		slots := strings.Count(template, "§") + strings.Count(template, "¶")
		require.NotContains(t, script.text, "\x00")
		require.GreaterOrEqual(t, strings.Count(script.text, "${NL_SECRET_"), slots)
		if slots > 0 {
			require.Empty(t, Parse(script.text).Doubt, script.text)
		}
	})
}
