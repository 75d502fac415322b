package redact

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// A symbol is one unit of a pattern (a byte of text, a base64 digit, a hex
// digit) with every way that programs write it. Symbols are shared and hold
// nothing secret: only their order in a pattern does.
type symbol struct {
	spellings []spelling
	// filler may follow the symbol any number of times, up to maxFiller bytes.
	filler *filler
	// class says what the next output byte means when this symbol is due.
	class [256]class
}

type spelling struct {
	text string
	url  bool // percent or form encoding
}

type class uint8

const (
	mismatch class = iota
	certain        // the byte is a whole spelling, and starts no other
	possible       // the byte starts a longer spelling
)

// A filler is layout between symbols: line breaks, indentation, separators.
type filler struct {
	tokens []string
	starts [256]bool
	bytes  []byte // all that occur in tokens
}

// maxFiller bounds the layout accepted between two symbols.
const maxFiller = 64

func newFiller(tokens ...string) *filler {
	f := &filler{tokens: tokens}
	for _, t := range tokens {
		f.starts[t[0]] = true
		f.bytes = append(f.bytes, t...)
	}
	slices.Sort(f.bytes)
	f.bytes = slices.Compact(f.bytes)
	return f
}

func newSymbol(f *filler, spellings []spelling) *symbol {
	s := &symbol{filler: f}
	for _, sp := range spellings {
		if slices.Contains(s.spellings, sp) {
			continue
		}
		s.spellings = append(s.spellings, sp)
		b := sp.text[0]
		if s.class[b] == mismatch && len(sp.text) == 1 && !sp.url {
			s.class[b] = certain
		} else {
			s.class[b] = possible
		}
	}
	return s
}

// The alphabet holds every symbol. It is built once and never changed.
type alphabet struct {
	text                  [256]*symbol
	highNibble, lowNibble [16]*symbol
	sextet                [64]*symbol
	// A base64 digit at the edge of a value holds two or four of its bits, and
	// bits of whatever was encoded beside it.
	low2, high2 [4]*symbol
	low4, high4 [16]*symbol
	padding     *symbol
}

var symbols = sync.OnceValue(func() *alphabet {
	a := new(alphabet)
	breaks := []string{"\n", "\r", " ", "\t", `\n`, `\r`, `\\n`, `\\r`, "%0A", "%0a", "%0D", "%0d"}
	wrap := newFiller(breaks...)
	separators := newFiller(append([]string{":", ",", "-", "0x", "0X"}, breaks...)...)
	lineBreak := newFiller("\n", "\r")
	indent := newFiller(" ", "\t")

	for b := range a.text {
		var f *filler
		if b == '\n' {
			f = indent
		}
		a.text[b] = newSymbol(f, spell(byte(b)))
	}
	for n := range 16 {
		digit := literals("0123456789abcdef"[n:n+1], "0123456789ABCDEF"[n:n+1])
		a.highNibble[n], a.lowNibble[n] = newSymbol(lineBreak, digit), newSymbol(separators, digit)
	}
	digits := func(mask, want int) *symbol {
		var all []spelling
		for n := range 64 {
			if n&mask == want {
				all = append(all, spellSextet(n)...)
			}
		}
		return newSymbol(wrap, all)
	}
	for n := range a.sextet {
		a.sextet[n] = digits(0x3f, n)
	}
	for n := range 4 {
		a.low2[n], a.high2[n] = digits(0x03, n), digits(0x30, n<<4)
	}
	for n := range 16 {
		a.low4[n], a.high4[n] = digits(0x0f, n), digits(0x3c, n<<2)
	}
	a.padding = newSymbol(wrap, spell('='))
	return a
})

func literals(texts ...string) []spelling {
	out := make([]spelling, len(texts))
	for i, t := range texts {
		out[i].text = t
	}
	return out
}

func spellSextet(n int) []spelling {
	switch n {
	case 62:
		return append(spell('+'), spelling{text: "-"})
	case 63:
		return append(spell('/'), spelling{text: "_"})
	}
	return literals("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"[n : n+1])
}

// spell lists the ways to write the byte b in text.
func spell(b byte) []spelling {
	raw := string([]byte{b})
	out := literals(raw)
	add := func(texts ...string) { out = append(out, literals(texts...)...) }
	addURL := func(text string) { out = append(out, spelling{text, true}) }
	// An escape that was quoted again, as in JSON inside JSON, has its
	// backslash doubled.
	escape := func(tail string) { add(`\`+tail, `\\`+tail) }

	for _, hex := range []string{fmt.Sprintf("%02x", b), fmt.Sprintf("%02X", b)} {
		addURL("%" + hex)
		addURL("%25" + hex)
		escape("x" + hex)
		if b < 0x80 {
			escape("u00" + hex)
			add("&#x" + hex + ";")
		}
	}
	escape(fmt.Sprintf("%03o", b))
	if b >= 0x80 {
		return out
	}
	add(fmt.Sprintf("&#%d;", b), fmt.Sprintf("&#%03d;", b))
	if i := strings.IndexByte("\a\b\t\n\v\f\r\x1b", b); i >= 0 {
		escape("abtnvfre"[i : i+1])
	}
	if alnum := b|0x20 >= 'a' && b|0x20 <= 'z' || b >= '0' && b <= '9'; !alnum {
		escape(raw)
		add(`\\\` + raw)
	}
	switch b {
	case 0x1b:
		escape("E")
	case ' ':
		addURL("+")
		addURL("%2B")
	case '\t':
		add("&#x9;")
	case '\r':
		add("&#xD;")
	case '\n':
		add("\r\n", `\r\n`, "&#xA;", " ") // a space: echo of an unquoted variable
		addURL("%0D%0A")
	case '\'':
		// Shells close the quotes, write it another way, and reopen them;
		// SQL and YAML double it.
		add(`'\''`, `'\'`, `\''`, `'\\''`, `'"'"'`, `'"'`, `'"''`, `'"'"`, `'\"'\"'`, `''`, "&apos;")
	case '"':
		add(`""`, "&quot;")
	case '&':
		add("&amp;")
	case '<':
		add("&lt;")
	case '>':
		add("&gt;")
	}
	return out
}
