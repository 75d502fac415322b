package shell

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// MaxLength bounds a command. Linux passes at most 128 KiB in one argument.
const MaxLength = 64 << 10

// holeByte stands for a placeholder while a command is parsed. No real command
// can hold one.
const holeByte = 0

// A Part is literal text of a command, or a slot for a value.
type Part struct {
	Text   string
	Slot   int
	IsSlot bool
}

// Text returns a literal Part.
func Text(s string) Part { return Part{Text: s} }

// Slot returns the Part that stands for the n'th value.
func Slot(n int) Part { return Part{Slot: n, IsSlot: true} }

// An Error says why a command cannot be rewritten. It quotes none of it.
type Error struct{ Reason string }

func (e *Error) Error() string { return e.Reason }

type quoting int

const (
	unquoted quoting = iota
	inSingleQuotes
	inDoubleQuotes // or a here-document
)

// A hole is one placeholder in the source.
type hole struct {
	pos     int
	quoting quoting
	form    form
	refusal string // why no value may stand here
}

// An edit replaces src[from:to].
type edit struct {
	from, to int
	text     string
}

func (p *parser) addHole(q quoting) *hole {
	h := &hole{pos: p.pos, quoting: q, refusal: p.forbid}
	p.holes = append(p.holes, h)
	return h
}

// A Script is a command whose slots have become variable references.
type Script struct {
	text      string
	variables []variable
	simple    bool
}

// Rewrite turns each slot into a reference that expands to exactly its value,
// whatever the quoting around it. Values never enter the text, so even a
// command that is misread here cannot make the shell parse one. A slot where
// the value would be run or evaluated is an *Error.
func Rewrite(parts []Part) (Script, error) {
	var src strings.Builder
	var slots []int
	for _, part := range parts {
		switch {
		case part.IsSlot:
			src.WriteByte(holeByte)
			slots = append(slots, part.Slot)
		case strings.IndexByte(part.Text, holeByte) >= 0:
			return Script{}, &Error{"the command holds a NUL character"}
		default:
			src.WriteString(part.Text)
		}
		if src.Len() > MaxLength {
			return Script{}, &Error{"the command is longer than 64 KiB; put it in a script"}
		}
	}
	p := parse(src.String())
	script := Script{text: p.src, simple: !p.compound && p.Doubt == "" && len(p.Commands) == 1}
	if len(slots) == 0 {
		return script, nil
	}
	if p.Doubt != "" {
		return Script{}, &Error{"the quoting of the placeholders is unclear, because the command has " + p.Doubt}
	}
	for _, c := range p.Commands {
		c.classifyHoles()
	}
	for i, h := range p.holes {
		if h.refusal != "" {
			return Script{}, &Error{fmt.Sprintf("placeholder %d stands %s", i+1, h.refusal)}
		}
		v := variable{slots[i], h.form}
		script.declare(v)
		reference := "${" + v.name() + "}"
		switch h.quoting {
		case unquoted:
			reference = `"` + reference + `"`
		case inSingleQuotes:
			reference = `'"` + reference + `"'`
		}
		p.edits = append(p.edits, edit{h.pos, h.pos + 1, reference})
	}
	if script.text = apply(p.src, p.edits); len(script.text) > 3*MaxLength/2 {
		return Script{}, &Error{"the command has too many placeholders"}
	}
	return script, nil
}

func apply(src string, edits []edit) string {
	slices.SortStableFunc(edits, func(a, b edit) int { return cmp.Compare(a.from, b.from) })
	var out strings.Builder
	done := 0
	for _, e := range edits {
		// Edits made inside escaped backquotes come with a refusal, so these
		// all refer to src and do not overlap.
		out.WriteString(src[done:e.from])
		out.WriteString(e.text)
		done = e.to
	}
	return out.String() + src[done:]
}

// Simple reports whether the script is one command and its arguments: no
// operator, substitution, redirection, keyword or leading assignment, and no
// expansion but $name and ${name}, since the others can evaluate text.
func (s Script) Simple() bool { return s.simple }
