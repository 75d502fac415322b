package shell

import (
	"slices"
	"strings"
)

// A parser walks src[pos:end] once.
type parser struct {
	Tree
	src      string
	pos, end int
	depth    int

	// current is the command whose word is being read.
	current  *Command
	heredocs []heredoc // opened on this line
	// compound reports anything beyond one simple command's words.
	compound bool
	// forbid, unless empty, is why no placeholder may stand here.
	forbid      string
	inBackquote bool

	holes []*hole
	edits []edit
}

func parse(text string) *parser {
	p := &parser{src: text, end: len(text)}
	p.list(nil, nil, false)
	return p
}

func (p *parser) rest() string { return p.src[p.pos:p.end] }

// accept consumes the first of tokens that comes next.
func (p *parser) accept(tokens ...string) string {
	for _, t := range tokens {
		if strings.HasPrefix(p.rest(), t) {
			p.pos += len(t)
			return t
		}
	}
	return ""
}

func (p *parser) skipBlanks() {
	for p.accept(" ", "\t", "\\\n") != "" {
		continue
	}
}

func (p *parser) doubt(what string) {
	if p.Doubt == "" {
		p.Doubt = what
	}
}

// nested runs f one level down, with placeholders forbidden for the given
// reason if there is one.
func (p *parser) nested(forbid string, f func()) {
	if p.depth == MaxDepth {
		p.doubt("nesting that is too deep")
		p.TooDeep, p.pos = true, p.end
		return
	}
	saved := p.forbid
	if forbid != "" {
		p.forbid = forbid
	}
	p.depth++
	f()
	p.depth--
	p.forbid = saved
}

// Where a case statement has got to.
type caseState int

const (
	caseBody caseState = iota
	caseSubject
	caseIn
	casePattern
)

// A list is the state of one sequence of commands.
type list struct {
	*parser
	parent, from, command *Command
	cases                 []caseState
	fromGroup             bool
}

// list reads commands up to the end or, if closed, an unmatched parenthesis.
func (p *parser) list(parent, from *Command, closed bool) {
	l := list{parser: p, parent: parent, from: from, fromGroup: from != nil}
	for p.skipBlanks(); p.pos < p.end; p.skipBlanks() {
		switch c := p.src[p.pos]; {
		case c == '#':
			l.comment()
		case c == '\n':
			p.pos++
			l.command = nil
			p.readHeredocs()
		case l.state() == casePattern && p.accept("(", "|") != "":
		case l.state() == casePattern && p.accept(")") != "":
			l.setState(caseBody)
		case p.accept(")") != "":
			if closed {
				return
			}
			p.doubt("an unmatched parenthesis")
			l.command = nil
		case c == '(':
			l.parenthesis()
		case p.atRedirect():
			p.redirect(l.open())
		case c == ';' || c == '&' || c == '|':
			l.operator()
		default:
			l.word()
		}
	}
	if closed {
		p.doubt("an unclosed parenthesis")
	}
}

func (l *list) state() caseState {
	if len(l.cases) == 0 {
		return caseBody
	}
	return l.cases[len(l.cases)-1]
}

func (l *list) setState(s caseState) {
	if len(l.cases) > 0 {
		l.cases[len(l.cases)-1] = s
	}
}

// open returns the command being read, starting one if need be.
func (l *list) open() *Command {
	if l.command == nil {
		l.command = &Command{From: l.from, FromGroup: l.from != nil && l.fromGroup, Parent: l.parent}
		l.from = nil
		l.Commands = append(l.Commands, l.command)
	}
	l.current = l.command
	return l.command
}

// inTest reports an unclosed [[, inside which operators join conditions.
func (l *list) inTest() bool {
	if l.command == nil || len(l.command.Words) == 0 {
		return false
	}
	words := l.command.Words
	return words[0].Text == "[[" && words[len(words)-1].Text != "]]"
}

func (l *list) comment() {
	for ; l.pos < l.end && l.src[l.pos] != '\n'; l.pos++ {
		if l.src[l.pos] == holeByte {
			l.addHole(inDoubleQuotes)
		}
	}
}

func (l *list) operator() {
	l.compound = true
	op := l.accept(";;&", ";;", ";&", ";", "&&", "&", "||", "|&", "|")
	last, wasTest := l.command, l.inTest()
	l.command = nil
	switch op {
	case ";;&", ";;", ";&":
		l.setState(casePattern)
	case "|", "|&":
		if l.fromGroup = last == nil; l.fromGroup && len(l.Commands) > 0 { // after a compound command
			last = l.Commands[len(l.Commands)-1]
		}
		l.from = last
	case "&&", "||":
		if wasTest {
			l.open().Words = []Word{{Text: "[["}}
		}
	}
}

func (l *list) parenthesis() {
	l.compound = true
	forbid := ""
	if strings.HasPrefix(l.rest(), "((") {
		forbid = inArithmetic
	}
	l.pos++
	from := l.from
	l.command, l.from = nil, nil
	l.nested(forbid, func() { l.list(l.parent, from, true) })
}

var keywords = []string{"if", "then", "elif", "else", "fi", "while", "until", "do", "done", "!", "{", "}", "case", "esac", "function"}

func (l *list) word() {
	start, from := l.pos, l.from
	fresh := l.command == nil
	at := len(l.Commands)
	c := l.open()
	w := l.readWord()
	bare := !w.quoted && !w.Dynamic

	// Keywords and the parts of a case statement belong to no command.
	if state := l.state(); fresh && (state != caseBody || bare && slices.Contains(keywords, w.Text)) {
		l.compound = true
		l.Commands = slices.Delete(l.Commands, at, at+1)
		l.command, l.from = nil, from
		switch {
		case state == caseSubject || state == caseIn:
			l.setState(state + 1)
		case bare && w.Text == "esac" && len(l.cases) > 0:
			l.cases = l.cases[:len(l.cases)-1]
		case state == casePattern:
		case w.Text == "case":
			l.cases = append(l.cases, caseSubject)
		case w.Text == "function":
			l.skipBlanks()
			l.readWord() // its name
		}
		return
	}
	switch {
	case bare && l.atRedirect() && strings.Trim(w.Text, "0123456789") == "" && l.src[l.pos] != '&':
		// A descriptor number.
	case len(c.Words) == 0 && isAssignment(l.src[start:l.pos]):
		l.compound = true
		c.Assigns = append(c.Assigns, w)
	default:
		c.Words = append(c.Words, w)
	}
}

func isAssignment(word string) bool {
	n := nameLength(word)
	return n > 0 && (strings.HasPrefix(word[n:], "=") || strings.HasPrefix(word[n:], "+="))
}

// nameLength returns the length of the variable name that starts s.
func nameLength(s string) int {
	n := 0
	for n < len(s) && (s[n] == '_' || s[n]|0x20 >= 'a' && s[n]|0x20 <= 'z' || n > 0 && s[n] >= '0' && s[n] <= '9') {
		n++
	}
	return n
}
