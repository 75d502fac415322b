package shell

import "strings"

// Places whose text a shell evaluates, after its quotes are gone.
const (
	inArithmetic = "inside arithmetic, where bash would evaluate the value as an expression"
	inBraces     = "inside ${...}, other than as the default in ${name:-...} or ${name:+...}"
)

// checkEvaluated doubts quoted text that holds a substitution where the quotes
// may not protect it, as in $(( '$(command)' )).
func (p *parser) checkEvaluated(text string) {
	if (p.forbid == inArithmetic || p.forbid == inBraces) && (strings.Contains(text, "$(") || strings.Contains(text, "`")) {
		p.doubt("a quoted substitution inside arithmetic or ${...}, which a shell may run")
	}
}

// expansion reads a parameter, arithmetic or command expansion, if one is next.
// quoted says that it stands in double quotes or a here-document.
func (p *parser) expansion(b *builder, quoted bool) bool {
	start := p.pos
	switch {
	case p.accept("`") != "":
		p.backquoted(quoted)
	case p.src[p.pos] != '$':
		return false
	case p.accept("$((") != "":
		p.nested(inArithmetic, func() { p.arithmetic(b, '(', ')', 2) })
	case p.accept("$[") != "":
		p.nested(inArithmetic, func() { p.arithmetic(b, '[', ']', 1) })
	case p.accept("$(") != "":
		p.substitution()
	case p.accept("${") != "":
		p.braced(b, quoted)
	default:
		if !p.parameter(b) {
			return false
		}
	}
	b.Dynamic = true
	b.text.WriteString(p.src[start:p.pos])
	return true
}

// parameter reads $name or a special parameter.
func (p *parser) parameter(b *builder) bool {
	rest := p.rest()[1:]
	n := nameLength(rest)
	switch {
	case n > 0:
		b.Vars = append(b.Vars, rest[:n])
	case rest == "":
		return false
	case strings.IndexByte("@*#?-$!0123456789", rest[0]) >= 0:
		n = 1
	case rest[0] == holeByte:
		p.nested(`right after a "$"; a placeholder needs none, and a literal one is written \$`, func() {
			p.pos++
			p.literal(b, unquoted)
		})
		return true
	case strings.HasPrefix(rest, "\\\n"):
		p.doubt("a line continuation after a dollar sign")
		return false
	default:
		return false
	}
	p.pos += 1 + n
	return true
}

// substitution reads the commands of $(...), <(...) or >(...).
func (p *parser) substitution() {
	p.commands(func() { p.list(p.current, nil, true) })
}

// commands runs read, which parses a substituted script.
func (p *parser) commands(read func()) {
	p.compound = true
	current, heredocs := p.current, p.heredocs
	p.heredocs = nil
	p.nested("", read)
	if len(p.heredocs) > 0 {
		p.doubt("a here-document that outlasts its substitution")
	}
	p.current, p.heredocs = current, heredocs
}

func (p *parser) backquoted(quoted bool) {
	end, escaped := p.pos, false
	for ; end < p.end && p.src[end] != '`'; end++ {
		if p.src[end] == '\\' && end+1 < p.end {
			escaped = true
			end++
		}
	}
	outerSrc, outerEnd, outerBackquote := p.src, p.end, p.inBackquote
	forbid := ""
	p.end, p.inBackquote = end, true
	if escaped {
		// The shell strips one level of backslashes and then parses the rest.
		pairs := []string{`\\`, `\`, "\\`", "`", `\$`, `$`}
		if quoted {
			pairs = append(pairs, `\"`, `"`)
		}
		p.src = strings.NewReplacer(pairs...).Replace(p.rest())
		p.pos, p.end = 0, len(p.src)
		forbid = "inside backquotes that hold a backslash; use $(...)"
	}
	p.nested(forbid, func() {
		p.commands(func() { p.list(p.current, nil, false) })
	})
	p.src, p.end, p.inBackquote = outerSrc, outerEnd, outerBackquote
	if p.pos = end; p.accept("`") == "" {
		p.doubt("an unclosed backquote")
	}
}

// arithmetic reads up to the bracket that closes depth open ones.
func (p *parser) arithmetic(outer *builder, opening, closing byte, depth int) {
	p.compound = true
	var b builder
	for double := depth == 2; depth > 0 && p.pos < p.end; {
		switch p.src[p.pos] {
		case opening:
			depth++
		case closing:
			if depth--; double && depth == 1 && !strings.HasPrefix(p.rest(), "))") {
				p.doubt("a $(( that bash reads as a command; write $( (")
			}
		}
		p.unquoted(&b)
	}
	if depth > 0 {
		p.doubt("unclosed arithmetic")
	}
	outer.Vars = append(outer.Vars, b.Vars...)
}

// braced reads the rest of ${...}.
func (p *parser) braced(outer *builder, quoted bool) {
	if p.accept(" ", "\t", "\n", "|") != "" {
		p.doubt("${ followed by a command, which only some shells run")
	}
	indirect := p.accept("#", "!") == "!"
	n := nameLength(p.rest())
	if n > 0 {
		outer.Vars = append(outer.Vars, p.rest()[:n])
	}
	for p.pos += n; n == 0 && p.pos < p.end && p.src[p.pos] >= '0' && p.src[p.pos] <= '9'; {
		p.pos++
	}
	if indirect || !strings.HasPrefix(p.rest(), "}") {
		p.compound = true
	}
	// Elsewhere a value would be a pattern, an offset, a subscript, or split.
	forbid := inBraces
	if p.accept(":-", "-", ":+", "+") != "" {
		forbid = ""
	}
	var b builder
	p.nested(forbid, func() {
		p.until('}', "${", func() {
			switch {
			case !quoted:
				p.unquoted(&b)
			case p.accept(`"`) != "":
				p.doubleQuoted(&b)
			default:
				if p.src[p.pos] == '\'' {
					p.doubt(`a single quote inside "${...}", which shells read differently`)
				}
				p.expanded(&b, "$`\\\"}", inDoubleQuotes)
			}
		})
	})
	if forbid != "" && strings.HasSuffix(b.text.String(), "@P") {
		p.doubt("${...@P}, with which bash runs the commands in a value")
	}
	outer.Vars = append(outer.Vars, b.Vars...)
	outer.holes = append(outer.holes, b.holes...)
}
