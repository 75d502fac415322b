package defense

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

var (
	secretName = regexp.MustCompile(`(?i)(?:^|_)(?:secrets?|token|credentials?|apikey|pass|passphrase)(?:_|$)|passw(?:or)?d|_(?:key|pwd|dsn)$|^(?:database|db|redis|mongo(?:db)?)_ur[il]$`)
	// aboutSecret matches names that say where or which a secret is.
	aboutSecret = regexp.MustCompile(`(?i)_(?:file|path|dir|name|id|arn|public_key)$`)
	// indirection matches ${!name} and ${!prefix*}, which reach any variable.
	indirection = regexp.MustCompile(`\$\{!\w+[*@]?\}`)
	assignment  = regexp.MustCompile(`(?s)^([A-Za-z_]\w*)(\+?)=(.*)$`)
	// expansion matches those whose value may be known: $x, ${x}, ${x:-default},
	// and substitutions that only repeat or locate their argument.
	expansion = regexp.MustCompile(`\$(\w+)|\$\{(\w+)(?::?[-=]([^${}]*))?\}|(?:\$\(|` + "`" + `)(?:echo|printf|which|command -v) ([^$()|;&<>\\%` + "`" + `]*)[)` + "`" + `]`)
	braces    = regexp.MustCompile(`\{([^{}]*,[^{}]*)\}`)
	unquote   = strings.NewReplacer(`"`, "", `'`, "")
)

// isInheritedSecret reports a variable that is named like a secret, and that
// the action has not set itself.
func (s *scanner) isInheritedSecret(name string) bool {
	return strings.HasPrefix(name, "NL_SECRET_") ||
		!s.isFile && s.values[name] == nil && secretName.MatchString(name) && !aboutSecret.MatchString(name)
}

// learn notes the variables, aliases and directory that c sets.
func (s *scanner) learn(resolved *shell.Command) {
	c := newCall(resolved)
	// An argument too, as in export, env and docker run -e.
	for _, w := range slices.Concat(c.Assigns, c.Words) {
		if !strings.Contains(w.Text, "=") {
			continue
		}
		switch m := assignment.FindStringSubmatch(w.Text); {
		case m == nil:
		case c.program == "alias":
			s.aliases[m[1]] = m[3]
		case m[2] == "+" && s.values[m[1]] != nil:
			s.set(m[1], s.valueOf(m[1], 0)+m[3])
		default:
			s.set(m[1], m[3])
		}
	}
	switch operands := textsOf(c.operands()); {
	case len(operands) == 0:
	case (c.program == "cd" || c.program == "pushd") && s.spend(len(s.dir)):
		s.dir = s.locate(operands[0])
	case c.program == "printf" && c.args[0].Text == "-v":
		s.set(operands[0], "${"+operands[0]+"}")
	case c.program == "read":
		for _, name := range operands {
			s.set(name, "${"+name+"}")
		}
	case c.program == "for":
		for _, value := range operands[min(2, len(operands)):] {
			s.set(operands[0], value)
		}
	}
}

func (s *scanner) set(name, value string) {
	if s.spend(len(value) + len(s.values[name])) {
		s.values[name] = append(slices.DeleteFunc(s.values[name], func(v string) bool { return v == value }), value)
	}
}

// valueOf returns a set variable's latest value for choice 0, and so on back.
func (s *scanner) valueOf(name string, choice int) string {
	values := s.values[name]
	return values[max(0, len(values)-1-choice)]
}

// choices returns the most values that a variable in c may have.
func (s *scanner) choices(c *shell.Command) int {
	if len(c.Words) == 0 && len(c.Redirects) == 0 {
		return 1 // or each x=$x... would double them
	}
	n := 1
	for _, w := range wordsOf(c) {
		for _, name := range w.Vars {
			n = max(n, len(s.values[name]))
		}
	}
	return n
}

// resolve returns c with what is known of its aliases and expansions filled in.
func (s *scanner) resolve(c *shell.Command, choice int) *shell.Command {
	r := &shell.Command{From: c.From, FromGroup: c.FromGroup, Parent: c.Parent}
	if *s.budget < 0 {
		return r
	}
	for _, w := range c.Assigns {
		r.Assigns = append(r.Assigns, s.expand(w, choice))
	}
	for i, w := range c.Words {
		if alias, ok := s.aliases[w.Text]; ok && i == 0 && s.spend(len(alias)) {
			r.Words = append(r.Words, literalWords(strings.Fields(alias)...)...)
		} else {
			r.Words = append(r.Words, s.fields(w, choice)...)
		}
	}
	for _, d := range c.Redirects {
		r.Redirects = append(r.Redirects, &shell.Redirect{Op: d.Op, Target: s.expand(d.Target, choice), Body: s.expand(d.Body, choice)})
	}
	return r
}

// expand fills in a word's known expansions. It stays Dynamic if others remain.
func (s *scanner) expand(w shell.Word, choice int) shell.Word {
	if !s.spend(len(w.Text)) || !w.Dynamic {
		return w
	}
	w.Text = expansion.ReplaceAllStringFunc(w.Text, func(text string) string {
		m := expansion.FindStringSubmatch(text)
		switch name := m[1] + m[2]; {
		case name == "":
			return unquote.Replace(m[4])
		case !s.spend(len(w.Vars)) || !slices.Contains(w.Vars, name):
		case s.values[name] != nil && s.spend(len(s.valueOf(name, choice))):
			return s.valueOf(name, choice)
		case name == "IFS":
			return " "
		case m[3] != "":
			return unquote.Replace(m[3])
		}
		return text
	})
	w.Dynamic = isUnresolved(w.Text) || strings.HasPrefix(w.Text, "<(")
	return w
}

func isUnresolved(text string) bool { return strings.ContainsAny(text, "$`") }

// fields returns the words that w becomes.
func (s *scanner) fields(w shell.Word, choice int) []shell.Word {
	expanded := s.expand(w, choice)
	switch {
	case w.Quoted() || expanded.Dynamic || assignment.MatchString(w.Text):
		return []shell.Word{expanded}
	case w.Dynamic:
		return literalWords(strings.Fields(expanded.Text)...)
	case strings.Contains(w.Text, ","):
		return literalWords(s.expandBraces(w.Text)...)
	}
	return []shell.Word{w}
}

// expandBraces turns a{b,c} into ab and ac, as bash does.
func (s *scanner) expandBraces(text string) (texts []string) {
	m := braces.FindStringSubmatchIndex(text)
	if m == nil {
		return []string{text}
	}
	for part := range strings.SplitSeq(text[m[2]:m[3]], ",") {
		if s.spend(len(text)) {
			texts = append(texts, s.expandBraces(text[:m[0]]+part+text[m[1]:])...)
		}
	}
	return texts
}

// isComputed reports a call whose program, or whose request to a secret
// manager, is not known until it runs.
func (s *scanner) isComputed(c *call) bool {
	if c.name.Dynamic && !isGenerator(c.name.Text) && (isUnresolved(c.program) || strings.ContainsAny(c.program, ")}")) {
		return true
	}
	if !c.name.Quoted() && strings.ContainsAny(c.program, "*?[") && s.spend(len(isReader)*len(c.program)) {
		for _, known := range []map[string]bool{isManager, isReader, setOf("env printenv sh bash")} {
			for program := range known {
				if ok, _ := path.Match(c.program, program); ok {
					return true
				}
			}
		}
	}
	if c.program != "vault" && c.program != "op" {
		return false
	}
	operands := c.operands()
	return len(operands) > 0 && operands[0].Dynamic || len(operands) == 0 && c.viaXargs()
}
