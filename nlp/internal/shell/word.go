package shell

import (
	"strconv"
	"strings"
)

// A builder collects one word.
type builder struct {
	Word
	text strings.Builder
}

func (b *builder) word() Word {
	b.Text = b.text.String()
	return b.Word
}

func (p *parser) readWord() Word {
	var b builder
	for p.pos < p.end {
		if p.atProcessSubstitution() {
			start := p.pos
			p.pos += 2
			p.substitution()
			b.Dynamic = true
			b.text.WriteString(p.src[start:p.pos])
			continue
		}
		if strings.IndexByte(" \t\n;&|()<>", p.src[p.pos]) >= 0 {
			break
		}
		p.unquoted(&b)
	}
	return b.word()
}

func (p *parser) atProcessSubstitution() bool {
	return strings.HasPrefix(p.rest(), "<(") || strings.HasPrefix(p.rest(), ">(")
}

// unquoted reads one character, quoted string or expansion outside quotes.
func (p *parser) unquoted(b *builder) {
	switch {
	case p.accept("\\\n") != "":
	case p.accept("'") != "":
		p.singleQuoted(b)
	case p.accept(`"`) != "":
		p.doubleQuoted(b)
	case p.accept("$'") != "":
		p.dollarQuoted(b)
	case p.src[p.pos] == '\\' && p.pos+1 < p.end:
		b.quoted = true
		p.pos++
		if p.src[p.pos] == holeByte { // it would have quoted the placeholder's brace
			p.edits = append(p.edits, edit{p.pos - 1, p.pos, ""})
		}
		p.literal(b, unquoted)
	case !p.expansion(b, false):
		p.literal(b, unquoted)
	}
}

// literal reads one byte that stands for itself, or a placeholder.
func (p *parser) literal(b *builder, q quoting) {
	if p.src[p.pos] == holeByte {
		b.quoted = true
		b.holes = append(b.holes, p.addHole(q))
	}
	b.text.WriteByte(p.src[p.pos])
	p.pos++
}

// until calls step up to the closing byte, which it consumes.
func (p *parser) until(closing byte, what string, step func()) {
	for p.pos < p.end {
		if p.src[p.pos] == closing {
			p.pos++
			return
		}
		step()
	}
	p.doubt("an unclosed " + what)
}

func (p *parser) singleQuoted(b *builder) {
	b.quoted = true
	from := b.text.Len()
	p.until('\'', "single quote", func() { p.literal(b, inSingleQuotes) })
	p.checkEvaluated(b.text.String()[from:])
}

func (p *parser) doubleQuoted(b *builder) {
	b.quoted = true
	p.until('"', "double quote", func() { p.expanded(b, "$`\\\"", inDoubleQuotes) })
}

// expanded reads one character or expansion of a double-quoted string or a
// here-document, in which a backslash quotes only the bytes of escapable.
func (p *parser) expanded(b *builder, escapable string, q quoting) {
	if p.accept("\\\n") != "" || p.expansion(b, true) {
		return
	}
	if p.src[p.pos] == '\\' && p.pos+1 < p.end {
		switch next := p.src[p.pos+1]; {
		case strings.IndexByte(escapable, next) >= 0:
			p.pos++
		case next == holeByte: // a literal backslash must not quote our dollar
			p.edits = append(p.edits, edit{p.pos, p.pos + 1, `\\`})
		}
	}
	p.literal(b, q)
}

// dollarQuoted reads $'...' as bash does. Older dash reads a dollar and a
// single-quoted string.
func (p *parser) dollarQuoted(b *builder) {
	b.quoted = true
	from := b.text.Len()
	defer func() { p.checkEvaluated(b.text.String()[from:]) }()
	p.nested("inside $'...', which shells read differently; use plain quotes", func() {
		p.until('\'', "single quote", func() {
			rest := p.rest()
			if rest[0] != '\\' || len(rest) == 1 || rest[1] == holeByte {
				p.literal(b, inSingleQuotes)
				return
			}
			if rest[1] == '\'' {
				p.doubt(`\' inside $'...', which shells read differently`)
			}
			text, n := unescape(rest)
			b.text.WriteString(text)
			p.pos += n
		})
	})
}

// Unescape interprets the backslash escapes of $'...', printf and echo -e.
func Unescape(s string) string {
	var out strings.Builder
	for {
		i := strings.IndexByte(s, '\\')
		if i < 0 || i == len(s)-1 {
			return out.String() + s
		}
		text, n := unescape(s[i:])
		out.WriteString(s[:i] + text)
		s = s[i+n:]
	}
}

// unescape interprets the escape that starts s, and returns its length.
func unescape(s string) (string, int) {
	if i := strings.IndexByte(`abefnrtv\'"`, s[1]); i >= 0 {
		return "\a\b\x1b\f\n\r\t\v\\'\""[i : i+1], 2
	}
	var most int
	from, base := 2, 16
	switch s[1] {
	case 'x':
		most = 2
	case 'u':
		most = 4
	case 'U':
		most = 8
	default:
		from, most, base = 1, 3, 8
	}
	for to := min(len(s), from+most); to > from; to-- {
		if n, err := strconv.ParseUint(s[from:to], base, 21); err == nil {
			return string(rune(n)), to
		}
	}
	return s[:2], 2
}
