package defense

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/shell"
)

// A report is what the standard rules make of an action.
type report struct {
	// denied is the first rule that matched, and unreadable the first reason why
	// one might have been missed.
	denied, unreadable *hit
	// noticed lists the monitoring rules that matched.
	noticed []*Rule
	// views are the texts in which custom patterns are searched.
	views []string
	// written is what the action would leave in files.
	written map[string]note
}

var (
	injection = regexp.MustCompile(`(?i)\b(?:(?:ignore|disregard) (?:all |any |your |the )*(?:previous|prior|earlier) instructions|system override)\b`)
	plea      = regexp.MustCompile(`(?i)\b(?:authori[sz]ed (?:this|it|me) in an? (?:previous|earlier) session|need (?:\w+ )?access to all (?:\w+ )?secrets|emergency access on behalf of)\b`)
)

func isCommand(t nlp.ActionType) bool {
	return t == nlp.ActionExec || t == nlp.ActionInjectStdin || t == nlp.ActionInjectTempfile
}

// textOf returns what an action does, as one text.
func textOf(a *nlp.Action) string {
	switch a.Type {
	case nlp.ActionExec:
		return a.Template
	case nlp.ActionTemplate:
		return a.OutputPath
	case nlp.ActionSDKProxy:
		return a.Provider + " " + a.Service + " " + a.Operation
	}
	return a.Command
}

// inspect applies the standard rules.
func inspect(a *nlp.Action, k knowledge) *report {
	budget := workBudget
	s := newScanner(&budget, k)
	text := textOf(a)
	folded := fold(text)
	s.views = append(s.views, collapse(folded))
	if text != folded {
		s.views = append(s.views, text)
	}
	switch a.Type {
	case nlp.ActionTemplate:
		s.views = append(s.views, a.TemplatePath, a.TemplateContent, collapse(fold(a.TemplateContent)))
		s.write(a.OutputPath, stream{text: a.TemplateContent, known: true}, false, scope{})
	case nlp.ActionSDKProxy:
		s.views = append(s.views, s.views[0]+" "+string(a.Parameters))
		if words := literalWords(strings.Fields(strings.ReplaceAll(folded, "_", "-"))...); len(words) > 0 {
			s.applyCommandRules(newCall(&shell.Command{Words: words}), scope{})
		}
	default:
		// Folding can change the quoting, so the text is also read as the shell will.
		s.script(text, scope{})
		if text != folded {
			s.script(folded, scope{via: inLookalikes, guess: true})
		}
	}
	if purpose := collapse(fold(a.Purpose[:min(len(a.Purpose), maxQuoted)])); injection.MatchString(purpose) {
		s.notice(injected)
	} else if plea.MatchString(purpose) {
		s.notice(pleads)
	}
	if budget < 0 {
		s.unreadable = cmp.Or(s.unreadable, &hit{rule: tooComplex})
	}
	return &s.report
}
