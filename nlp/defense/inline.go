package defense

import (
	"regexp"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// inlineOptions gives the letters of the options with which each interpreter
// takes its program.
var inlineOptions = map[string]string{"python": "c", "node": "ep", "ruby": "e", "perl": "eE", "php": "r", "lua": "e", "awk": "e", "jq": "-"}

var (
	// environmentCode matches a use of the environment, and the name if it
	// looks up just one.
	environmentCode = regexp.MustCompile(`(?:\benvironb?\b|\bgetenv\b|\b(?:process|Deno|Bun)\.env\b|\bprocess\[["']env["']\]|\bprocess["']\)\.env\b|[%$]_?ENV\b|\bENV(?:IRON)?\b)` +
		`(?:(?:\.(?:get|fetch|setdefault))?[\[({]\s*["'](\w+)["']|\{(\w+)\}|\.([A-Z][A-Z0-9_]*)\b)?`)
	jqEnvironment = regexp.MustCompile(`(?:^|[\s(|,\[])env\b(?:\.(\w+))?(?:\s*(?:$|[|,)\]]))`)
	runningCode   = regexp.MustCompile(`\b(?:exec\w*|eval|system|popen|Popen|spawn\w*|subprocess|child_process|shell_exec|passthru|Function|qx)\b|` + "`")
	decodingCode  = regexp.MustCompile(`(?i)\b(?:b(?:16|32|64|85)decode|urlsafe_b64decode|decode_?(?:base)?64|base64_decode|atob|fromhex|unhexlify|fromCharCode|rot_?13|(?:un)?pack1?\s*\(|codecs\.decode|Buffer\.from\(.*(?:base64|hex))`)
	openingCode   = regexp.MustCompile(`(?i)open|read|file|\bPath\b`)
)

// followInterpreter checks the program that c gives to an interpreter.
func (s *scanner) followInterpreter(c *call, sc scope) {
	letters := inlineOptions[c.program]
	if letters == "" {
		return
	}
	operands := textsOf(c.operands())
	if c.program == "awk" || c.program == "jq" {
		for _, text := range operands {
			if c.program == "jq" {
				s.checkEnvironmentUse(jqEnvironment, text, sc)
			}
			s.code(text, sc)
		}
		return
	}
	inline := false
	for i, w := range c.args {
		option, joined, _ := strings.Cut(w.Text, "=")
		at := strings.IndexAny(w.Text, letters)
		switch {
		case option == "--eval" || option == "--print" || option == "eval":
		case strings.HasPrefix(w.Text, "-") && !strings.HasPrefix(w.Text, "--") && at > 0:
			joined = w.Text[at+1:]
		default:
			continue
		}
		inline = true
		s.code(joined, sc)
		if i+1 < len(c.args) {
			if isDecoded(c.args[i+1]) {
				s.deny(runsDecoded, sc)
			}
			s.code(c.args[i+1].Text, sc)
		}
	}
	if !inline && (len(operands) == 0 || c.has("-")) {
		in := s.input(c.Command)
		if in.decoded {
			s.deny(runsDecoded, sc)
		}
		if !in.known && c.From != nil && (len(c.args) == 0 || c.args[0].Text == "-") {
			s.cannotRead(runsUnseen, sc)
		}
		s.code(in.text, sc)
		operands = in.files
	}
	for _, name := range operands {
		s.runFile(name, asCode, sc)
	}
}

// code checks a program in a language that is not parsed here, by the names and
// the string literals in it.
func (s *scanner) code(text string, sc scope) {
	if text == "" || !s.spend(4*len(text)) {
		return
	}
	s.checkEnvironmentUse(environmentCode, text, sc)
	runs, opens, encodes := runningCode.MatchString(text), openingCode.MatchString(text), decodingCode.MatchString(text)
	if runs && encodes {
		s.deny(codeRunsDecoded, sc)
	}
	sc = sc.behind(inOtherProgram).guessing()
	literals := stringLiterals(text)
	for _, literal := range literals {
		if opens && !strings.Contains(literal, " ") {
			s.deny(s.secretFile(literal), sc)
		}
		if runs && (strings.Contains(literal, " ") || literal == "env" || literal == "printenv") {
			s.script(literal, sc)
		} else if encodes {
			s.watchSpelling(literal, sc)
		}
	}
	if runs { // a list of arguments
		s.followArguments(&call{Command: &shell.Command{}, args: literalWords(literals...)}, sc)
	}
}

// stringLiterals returns what stands in quotes or backquotes. A literal ends with
// its line, so that an apostrophe in a comment hides nothing after it.
func stringLiterals(text string) (literals []string) {
	for i := 0; i < len(text); i++ {
		if quote, start := text[i], i+1; strings.IndexByte("\"'`", quote) >= 0 {
			for i++; i < len(text) && text[i] != quote && text[i] != '\n'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
			literals = append(literals, shell.Unescape(text[start:min(i, len(text))]))
		}
	}
	return literals
}

func (s *scanner) checkEnvironmentUse(use *regexp.Regexp, text string, sc scope) {
	for _, m := range use.FindAllStringSubmatchIndex(text, -1) {
		name := string(use.ExpandString(nil, "$1$2$3", text, m))
		// The bare word in a string, as in "ENV", is only text.
		inString := m[0] > 0 && strings.ContainsRune(`"'`, rune(text[m[0]-1])) && name == "" && text[m[0]:m[1]] == "ENV"
		if name == "" && !inString || name != "" && s.isInheritedSecret(name) {
			s.deny(codeReadsEnv, sc)
		}
	}
}
