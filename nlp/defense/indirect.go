package defense

import (
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// A stream is what flows into or out of a command.
type stream struct {
	// known reports that text is all of it, unless that is in files.
	known bool
	text  string
	files []string
	// decoded reports that it has been through a decoder.
	decoded bool
}

// input returns what c reads.
func (s *scanner) input(c *shell.Command) stream {
	for _, r := range slices.Backward(c.Redirects) {
		switch {
		case strings.HasPrefix(r.Op, "<<"):
			s.spend(len(r.Body.Text))
			return stream{known: true, text: r.Body.Text + "\n"}
		case r.Op == "<":
			return stream{known: !r.Target.Dynamic, files: []string{r.Target.Text}}
		}
	}
	if c.From == nil || !s.spend(0) {
		return stream{}
	}
	in := s.output(newCall(s.resolve(c.From, 0)))
	in.known = in.known && !c.FromGroup
	return in
}

// output returns what c writes.
func (s *scanner) output(c *call) stream {
	switch operands := textsOf(c.operands()); {
	case isEcho[c.program]:
		return stream{known: true, text: s.printed(c), decoded: slices.ContainsFunc(c.args, isDecoded)}
	case c.program == "cat" && len(operands) > 0:
		return stream{known: true, files: operands}
	case c.program == "cat" || c.program == "tee":
		return s.input(c.Command)
	}
	return stream{decoded: c.transforms() || s.input(c.Command).decoded}
}

// groupOutput returns what commands write between them.
func (s *scanner) groupOutput(commands []*shell.Command) (all stream) {
	var text strings.Builder
	for _, c := range commands {
		if !slices.ContainsFunc(c.Redirects, writesFile) {
			out := s.output(newCall(s.resolve(c, 0)))
			text.WriteString(out.text)
			all.files, all.decoded = append(all.files, out.files...), all.decoded || out.decoded
		}
	}
	all.text = text.String()
	return all
}

var (
	echoOptions = regexp.MustCompile(`^-(?:[neE]+|-)$`)
	directive   = regexp.MustCompile(`%[-+ #0-9.]*[a-zA-Z]`)
)

// printed returns the output of echo or printf.
func (s *scanner) printed(c *call) string {
	args, end := textsOf(c.args), "\n"
	for ; len(args) > 0 && echoOptions.MatchString(args[0]); args = args[1:] {
		if strings.Contains(args[0], "n") {
			end = ""
		}
	}
	if c.program == "echo" || len(args) == 0 {
		return shell.Unescape(strings.Join(args, " ")) + end
	}
	// The format is used again for as long as arguments remain.
	var out strings.Builder
	format, args := args[0], args[1:]
	for more := true; more && s.spend(len(format)); {
		before := len(args)
		out.WriteString(directive.ReplaceAllStringFunc(format, func(string) (arg string) {
			if len(args) > 0 {
				arg, args = args[0], args[1:]
			}
			return arg
		}))
		more = len(args) > 0 && len(args) < before
	}
	return shell.Unescape(out.String())
}

func (c *call) viaXargs() bool {
	return slices.ContainsFunc(c.prefixes(), func(w shell.Word) bool { return w.Program() == "xargs" })
}

// withPipedArguments adds the arguments that xargs would.
func (s *scanner) withPipedArguments(c *shell.Command) *shell.Command {
	if newCall(c).viaXargs() {
		c.Words = append(c.Words, literalWords(strings.Fields(s.input(c).text)...)...)
	}
	return c
}

// generator matches the substitutions that set up a shell for a tool.
var generator = regexp.MustCompile(`^(?:[$<]\(|` + "`" + `)(?:ssh-agent|dircolors|(?:py|rb|nod|go)env init|brew shellenv|(?:fnm|opam) env|minikube docker-env|conda shell\.\w+|` +
	`(?:kubectl|helm|gh|npm) completion)[\w =.-]*[)` + "`" + `]$`)

func isGenerator(text string) bool { return generator.MatchString(text) }

var (
	substitution = regexp.MustCompile("^(?:[$<]\\(|`)")
	decoderWord  = regexp.MustCompile(`\b(?:base(?:32|64|enc)|xxd|openssl (?:enc|base64)|gunzip|zcat|uudecode|rev)(?:[ )]|$)`)
)

// isDecoded reports a word that is what a decoder prints.
func isDecoded(w shell.Word) bool {
	return w.Dynamic && substitution.MatchString(w.Text) && decoderWord.MatchString(w.Text)
}

// followCode checks the text that c gives to a shell as an argument.
func (s *scanner) followCode(c *call, sc scope) {
	via := inOtherProgram
	if c.program == "eval" || c.program == "alias" || c.program == "trap" {
		via = inEval
	}
	for _, w := range c.args { // Code reads on from each of these
		if p := w.Program(); (shell.IsShell(p) || p == "su" || p == "ssh") && !s.spend(len(c.args)) {
			return
		}
	}
	code := c.Code()
	if c.program == "alias" {
		for _, w := range code {
			_, value, _ := strings.Cut(w.Text, "=")
			s.script(value, sc.behind(via))
		}
		return
	}
	if len(code) > 0 && !c.ReadsScript() {
		if isDecoded(code[0]) || c.viaXargs() && s.input(c.Command).decoded {
			s.deny(runsDecoded, sc)
		}
		s.script(strings.Join(textsOf(code), " "), sc.behind(via))
	}
	if c.program == "ssh" && len(code) == 0 {
		s.script(s.input(c.Command).text, sc.behind(via))
	}
	if strings.Contains(c.name.Text, " ") && !c.name.Dynamic { // as in watch 'a b'
		s.script(c.name.Text, sc.behind(via).guessing())
	}
}

// followScript checks a script that c takes from a file or from its input.
func (s *scanner) followScript(c *call, sc scope) {
	if strings.Contains(c.name.Text, "/") || s.noteOn(c.name.Text).executable {
		s.runFile(c.name.Text, asItSays, sc)
	}
	if !shell.IsShell(c.program) && c.program != "." {
		return
	}
	operands := c.operands()
	if c.ReadsScript() || c.program == "." && len(operands) > 0 && shell.IsStdin(operands[0].Text) {
		if (len(c.args) != 1 || !c.has("--version", "--help")) && (!c.carried || c.From != nil || len(c.Redirects) > 0) {
			s.runStream(s.input(c.Command), sc)
		}
		return
	}
	if len(operands) > 0 && strings.HasPrefix(operands[0].Text, "<(") && !isGenerator(operands[0].Text) {
		s.runStream(stream{decoded: isDecoded(operands[0])}, scope{guess: sc.guess})
	}
	for _, w := range operands {
		s.runFile(w.Text, asShell, sc)
	}
}

// runStream checks what a shell reads as its script.
func (s *scanner) runStream(in stream, sc scope) {
	if in.decoded {
		s.deny(runsDecoded, sc)
	}
	if !in.known {
		s.cannotRead(runsUnseen, sc)
	}
	s.script(in.text, sc.behind(inOtherProgram))
	for _, name := range in.files {
		s.runFile(name, asShell, sc)
	}
}

// followArguments checks the commands that may stand among c's arguments.
func (s *scanner) followArguments(c *call, sc scope) {
	if hasProgramFirst[c.program] {
		return
	}
	sc = sc.behind(inOtherProgram)
	// A prefix's option may have been taken for the program, as in sudo --user x env.
	carries := isCarrier[c.program] && c.program != "find" ||
		slices.ContainsFunc(c.prefixes(), func(w shell.Word) bool { return strings.HasPrefix(w.Text, "--") && !strings.Contains(w.Text, "=") })
	previous := ""
	for i, w := range c.args {
		program := programName(w.Text)
		if takesScripts[c.program] && strings.Contains(w.Text, " ") {
			s.script(w.Text, sc.guessing())
		} else if isManager[program] || carries && !hasSubcommands[previous] && isKnown(program) {
			if !s.spend(stepCost * (len(c.args) - i + len(c.Redirects))) {
				return
			}
			inner := newCall(&shell.Command{Words: untilTerminator(c.args[i:]), Redirects: c.Redirects, From: c.From, FromGroup: c.FromGroup})
			inner.carried = true
			s.invoke(inner, sc)
		}
		carries = carries || isContainerTool[c.program] && (w.Text == "exec" || w.Text == "run" || w.Text == "debug") ||
			c.program == "find" && strings.HasPrefix(w.Text, "-exec")
		previous = w.Text
	}
}

func isKnown(program string) bool {
	return rulesByProgram[program] != nil || isReader[program] || isCopier[program] || isArchiver[program] ||
		inlineOptions[program] != "" || shell.IsShell(program) || program == "curl" || program == "wget"
}

// untilTerminator cuts off what ends a command for find and tmux.
func untilTerminator(words []shell.Word) []shell.Word {
	if end := slices.IndexFunc(words, func(w shell.Word) bool { return w.Text == ";" || w.Text == "Enter" || w.Text == "C-m" }); end > 0 {
		return words[:end]
	}
	return words
}
