package shell

import "strings"

// A heredoc is a here-document whose body is still to come.
type heredoc struct {
	*Redirect
	command  *Command
	from, to int // its delimiter in the source
}

func (p *parser) atRedirect() bool {
	rest := p.rest()
	return !p.atProcessSubstitution() &&
		(strings.HasPrefix(rest, "<") || strings.HasPrefix(rest, ">") || strings.HasPrefix(rest, "&>"))
}

func (p *parser) redirect(c *Command) {
	p.compound = true
	r := &Redirect{Op: p.accept("<<<", "<<-", "<<", "<&", "<>", "<", ">>", ">&", ">|", ">", "&>>", "&>")}
	c.Redirects = append(c.Redirects, r)
	p.skipBlanks()
	from, forbid := p.pos, ""
	switch r.Op {
	case "<<", "<<-":
		forbid = "in the delimiter of a here-document"
	case "<&", ">&":
		forbid = "in the place of a file descriptor, which bash expands twice"
	}
	var w Word
	p.nested(forbid, func() { w = p.readWord() })
	switch r.Op {
	case "<<<":
		r.Body = w
	case "<<", "<<-":
		if p.forbid == inArithmetic {
			p.doubt("<< inside ((...)), which shells read differently")
		}
		p.heredocs = append(p.heredocs, heredoc{r, c, from, p.pos})
		fallthrough
	default:
		r.Target = w
	}
}

// readHeredocs reads the bodies that follow the line just ended.
func (p *parser) readHeredocs() {
	pending := p.heredocs
	p.heredocs = nil
	for _, h := range pending {
		end, next := p.heredocEnd(h)
		outerEnd := p.end
		p.end, p.current = end, h.command
		var b builder
		if h.Target.quoted {
			p.quotedHeredoc(&b, h, next)
		}
		for p.pos < p.end {
			p.expanded(&b, "$`\\", inDoubleQuotes)
		}
		h.Body = b.word()
		p.pos, p.end = next, outerEnd
	}
}

// heredocEnd returns where the body ends, and where its last line does.
func (p *parser) heredocEnd(h heredoc) (end, next int) {
	end, continued := p.pos, false
	for line := range strings.Lines(p.rest()) {
		text := strings.TrimSuffix(line, "\n")
		if h.Op == "<<-" {
			text = strings.TrimLeft(text, "\t")
		}
		if text == h.Target.Text && !continued {
			return end, end + len(line)
		}
		backslashes := len(text) - len(strings.TrimRight(text, `\`))
		continued = !h.Target.quoted && backslashes%2 == 1
		end += len(line)
	}
	return end, end
}

// quotedHeredoc reads a body in which nothing expands. If it holds a
// placeholder, it becomes one that does expand, with all else escaped.
func (p *parser) quotedHeredoc(b *builder, h heredoc, next int) {
	body := p.rest()
	if strings.IndexByte(body, holeByte) < 0 {
		b.text.WriteString(body)
		p.pos = p.end
		return
	}
	delimiter, forbid := "NL_END", ""
	if strings.Contains(body, delimiter) {
		forbid = "in a quoted here-document that holds the reserved word " + delimiter
	}
	if p.inBackquote {
		forbid = "in a quoted here-document inside backquotes; use $(...)"
	}
	p.edits = append(p.edits, edit{h.from, h.to, delimiter})
	p.nested(forbid, func() {
		for p.pos < p.end {
			if strings.IndexByte("$`\\", p.src[p.pos]) >= 0 {
				p.edits = append(p.edits, edit{p.pos, p.pos, `\`})
			}
			p.literal(b, inDoubleQuotes)
		}
	})
	if next > p.end {
		p.edits = append(p.edits, edit{p.end, next, delimiter + "\n"})
	}
}
