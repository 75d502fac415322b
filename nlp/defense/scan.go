package defense

import (
	"cmp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

const (
	// workBudget bounds the bytes looked at for one action, and stepCost is
	// what each step counts for besides its text.
	workBudget = 1 << 20
	stepCost   = 16
	// maxDepth bounds scripts within scripts.
	maxDepth = 8
)

// A scanner follows a script as far as can be done without running it. It takes
// every branch, and never forgets a value.
type scanner struct {
	report
	knowledge
	budget *int
	// values holds all that each variable has been set to, and aliases the
	// text of each alias.
	values  map[string][]string
	aliases map[string]string
	// dir is where the last cd went.
	dir string
	// isFile marks the content of a file, whose caller may set any variable.
	isFile bool
}

// knowledge is what a scanner can ask about beyond the action. Each may be nil.
type knowledge struct {
	// recall returns what earlier actions wrote to a file.
	recall func(name string) note
	// forbids returns the custom rule that refuses a script with these views.
	forbids func(views []string) *Rule
}

func newScanner(budget *int, k knowledge) *scanner {
	return &scanner{
		report: report{written: map[string]note{}}, budget: budget, knowledge: k,
		values: map[string][]string{}, aliases: map[string]string{},
	}
}

// A scope is how the scanner came to a text.
type scope struct {
	// via is the outermost disguise.
	via   *Rule
	depth int
	// guess marks text that may be no shell script at all, so that only a rule's
	// match counts against it.
	guess bool
}

func (sc scope) behind(via *Rule) scope {
	sc.via = cmp.Or(sc.via, via)
	return sc
}

func (sc scope) guessing() scope {
	sc.guess = true
	return sc
}

// spend reports whether there is budget for a step over n bytes.
func (s *scanner) spend(n int) bool {
	*s.budget = max(*s.budget-n-stepCost, -1)
	return *s.budget >= 0
}

func (s *scanner) deny(r *Rule, sc scope) {
	if r != nil && s.denied == nil {
		s.denied = &hit{r, sc.via}
	}
}

func (s *scanner) cannotRead(r *Rule, sc scope) {
	if !sc.guess && s.unreadable == nil {
		s.unreadable = &hit{rule: r}
	}
}

func (s *scanner) notice(r *Rule) {
	if !slices.Contains(s.noticed, r) {
		s.noticed = append(s.noticed, r)
	}
}

func (s *scanner) script(text string, sc scope) {
	if sc.depth++; sc.depth > maxDepth {
		*s.budget = -1
	}
	if s.denied != nil || !s.spend(len(text)) {
		return
	}
	tree := shell.Parse(text)
	if tree.TooDeep {
		*s.budget = -1
	} else if tree.Doubt != "" {
		s.cannotRead(unclear, sc)
	}
	groupStart := 0
	for i, c := range tree.Commands {
		if s.denied != nil || *s.budget < 0 {
			return
		}
		in := sc
		if c.Parent != nil {
			in = sc.behind(inSubstitution)
		}
		s.command(c, in)
		// The parser gives the redirections of a group a command of their own.
		if len(c.Words) == 0 && len(c.Redirects) > 0 {
			s.writeRedirects(s.resolve(c, 0), s.groupOutput(tree.Commands[groupStart:i]), in)
			groupStart = i
		}
		// A line break for a space (§6.2.2).
		if len(c.Words) == 1 && isManager[programName(c.Words[0].Text)] && i+1 < len(tree.Commands) {
			s.applyCommandRules(newCall(&shell.Command{Words: slices.Concat(c.Words, tree.Commands[i+1].Words)}), in.behind(inPieces))
		}
	}
}

// command checks one simple command, once for each value of its variables.
func (s *scanner) command(c *shell.Command, sc scope) {
	for _, w := range wordsOf(c) {
		if slices.ContainsFunc(w.Vars, s.isInheritedSecret) || w.Dynamic && indirection.MatchString(w.Text) {
			s.deny(expandsSecret, sc)
		}
	}
	var resolved []*shell.Command
	for choice := range s.choices(c) {
		resolved = append(resolved, s.resolve(c, choice))
	}
	for _, r := range resolved {
		s.learn(r)
		in := sc
		if spelledOddly(c, r) {
			in = sc.behind(inPieces)
		}
		s.run(s.withPipedArguments(r), in)
	}
}

// spelledOddly reports a program's name that is not written as it resolves.
func spelledOddly(written, resolved *shell.Command) bool {
	if len(written.Words) == 0 || len(resolved.Words) == 0 {
		return false
	}
	w := written.Words[0]
	name := w.Program()
	return w.Quoted() || name != resolved.Words[0].Program() || name != strings.ToLower(name)
}

// run checks a command whose variables have been resolved.
func (s *scanner) run(resolved *shell.Command, sc scope) {
	c := newCall(resolved)
	for _, r := range c.Redirects {
		if r.Op == "<" || r.Op == "<>" {
			s.deny(s.secretFile(r.Target.Text), sc)
		}
	}
	if c.program == "" {
		return
	}
	s.trackWrites(c, sc)
	s.watch(c, sc)
	s.invoke(c, sc)
	if !isInert[c.program] {
		s.followCode(c, sc)
		s.followArguments(c, sc)
	}
	if s.isComputed(c) {
		s.cannotRead(computedProgram, sc)
	}
}

// invoke applies what holds for a program wherever it is started.
func (s *scanner) invoke(c *call, sc scope) {
	s.applyCommandRules(c, sc)
	s.checkFiles(c, sc)
	s.followScript(c, sc)
	s.followInterpreter(c, sc)
}

func (s *scanner) applyCommandRules(c *call, sc scope) {
	// Spaces within an argument become \x1f, so that a pattern sees words.
	var line strings.Builder
	for _, w := range c.args {
		line.WriteByte(' ')
		line.WriteString(cmp.Or(strings.Join(strings.Fields(w.Text), "\x1f"), "\x1f"))
	}
	args := line.String()
	if !s.spend(len(args) * (1 + len(rulesByProgram[c.program]))) {
		return
	}
	s.views = append(s.views, c.name.Program()+strings.ReplaceAll(args, "\x1f", " "))
	for _, r := range rulesByProgram[c.program] {
		if r.args.MatchString(args) && (r.unless == nil || !r.unless.MatchString(args)) {
			s.deny(r.Rule, sc)
		}
	}
}

func wordsOf(c *shell.Command) []shell.Word {
	words := slices.Concat(c.Assigns, c.Words)
	for _, r := range c.Redirects {
		words = append(words, r.Target, r.Body)
	}
	return words
}
