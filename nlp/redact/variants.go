package redact

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// A variant is a rewriting of a value that cannot be told byte by byte.
type variant struct {
	text []byte
	// mangled marks what a command gets in place of the value, and so may go
	// on to encode.
	mangled bool
}

// variants returns the rewritings that differ from value. The caller wipes them.
func variants(value []byte) []variant {
	var out []variant
	add := func(text []byte, mangled bool) {
		same := func(v variant) bool { return bytes.Equal(v.text, text) }
		if bytes.Equal(text, value) || slices.ContainsFunc(out, same) {
			clear(text)
			return
		}
		out = append(out, variant{text, mangled})
	}
	if bytes.IndexByte(value, '\\') >= 0 {
		add(echoed(value), true)
	}
	if bytes.Contains(value, []byte("\r\n")) {
		add(bytes.ReplaceAll(value, []byte("\r\n"), []byte("\n")), false)
	}
	if !utf8.Valid(value) {
		// A program that decodes text shows U+FFFD for each bad byte.
		add(escapeRunes(value, utf8.AppendRune), false)
		add(escapeRunes(value, jsonEscape(`\u%04x`)), false)
	} else if utf8.RuneCount(value) != len(value) {
		add(escapeRunes(value, jsonEscape(`\u%04x`)), false)
		add(escapeRunes(value, jsonEscape(`\u%04X`)), false)
		add(escapeRunes(value, sourceEscape(0x100)), false) // Python
		add(escapeRunes(value, sourceEscape(0)), false)     // Go
		add(escapeRunes(value, func(dst []byte, r rune) []byte { return fmt.Appendf(dst, "&#%d;", r) }), false)
	}
	return out
}

// escapeRunes rewrites each non-ASCII character of value with escape.
func escapeRunes(value []byte, escape func([]byte, rune) []byte) []byte {
	out := make([]byte, 0, 6*len(value))
	for len(value) > 0 {
		r, n := utf8.DecodeRune(value)
		if value = value[n:]; r < utf8.RuneSelf {
			out = append(out, byte(r))
		} else {
			out = escape(out, r)
		}
	}
	return out
}

func jsonEscape(format string) func([]byte, rune) []byte {
	return func(dst []byte, r rune) []byte {
		for _, unit := range utf16.AppendRune(nil, r) {
			dst = fmt.Appendf(dst, format, unit)
		}
		return dst
	}
}

// sourceEscape writes characters under shortBelow as \xNN.
func sourceEscape(shortBelow rune) func([]byte, rune) []byte {
	return func(dst []byte, r rune) []byte {
		switch {
		case r < shortBelow:
			return fmt.Appendf(dst, `\x%02x`, r)
		case r < 0x10000:
			return fmt.Appendf(dst, `\u%04x`, r)
		}
		return fmt.Appendf(dst, `\U%08x`, r)
	}
}

// echoed returns what the echo of dash, and of macOS's sh, prints for value:
// it interprets backslashes, and stops at \c.
func echoed(value []byte) []byte {
	out := make([]byte, 0, len(value))
	octal := func(i int) bool { return i < len(value) && value[i] >= '0' && value[i] <= '7' }
	for i := 0; i < len(value); i++ {
		b := value[i]
		if b == '\\' && i+1 < len(value) {
			switch k := strings.IndexByte(`abtnvfre\`, value[i+1]); {
			case value[i+1] == 'c':
				return out
			case k >= 0:
				b = "\a\b\t\n\v\f\r\x1b\\"[k]
				i++
			case octal(i + 1):
				if value[i+1] == '0' {
					i++
				}
				b = 0
				for n := 0; n < 3 && octal(i+1); n++ {
					i++
					b = b<<3 | (value[i] - '0')
				}
			}
		}
		if b != 0 {
			out = append(out, b)
		}
	}
	return out
}
