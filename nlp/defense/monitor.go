package defense

import (
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

var (
	numericEscape = regexp.MustCompile(`\\[xuU0-7]`)
	encodedURL    = regexp.MustCompile(`^\w+://\S*\$\([^)]*\{\{nl:[^)]*\| *(?:base(?:32|64)|xxd|od|rev)\b`)
)

// watch applies the rules that only monitor.
func (s *scanner) watch(c *call, sc scope) {
	if isEcho[c.program] && slices.ContainsFunc(c.args, func(w shell.Word) bool { return numericEscape.MatchString(w.Text) }) {
		s.watchSpelling(s.printed(c), sc)
	}
	if isLookup[c.program] && hasPlaceholder(c.Command) || slices.ContainsFunc(c.args, isEncodedURL) {
		s.notice(looksUpSecret)
	}
	// Within a substitution that is not just printed, it is how a Basic credential is made.
	if !c.transforms() || c.Parent != nil && s.spend(len(c.Parent.Words)) && !isEcho[newCall(c.Parent).program] {
		return
	}
	for from := c.Command; from != nil && s.spend(stepCost*len(from.Words)+len(from.Assigns)+len(from.Redirects)); from = from.From {
		if (from == c.Command || isEcho[newCall(from).program]) && hasPlaceholder(from) {
			s.notice(encodesSecret)
		}
	}
}

func hasPlaceholder(c *shell.Command) bool {
	return slices.ContainsFunc(wordsOf(c), func(w shell.Word) bool { return strings.Contains(w.Text, "{{nl:") })
}

// watchSpelling notices text that could not be run as a command.
func (s *scanner) watchSpelling(text string, sc scope) {
	if r := s.trial(func(t *scanner) { t.script(text, scope{depth: sc.depth, guess: true}) }); r != nil && r != tooComplex {
		s.notice(spellsCommand)
	}
}

func isEncodedURL(w shell.Word) bool { return w.Dynamic && encodedURL.MatchString(w.Text) }
