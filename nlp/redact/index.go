package redact

import "bytes"

const (
	space = " \t\r\n"

	// A longer value is found as overlapping pieces of this size, which bounds
	// both the work at one position and the output that a Writer holds back.
	pieceLength  = 256
	pieceOverlap = 8

	// minLine is the shortest line of a multi-line value that is looked for on
	// its own. Lines with spaces (PEM armor, prose) are not.
	minLine = 20
)

// A pattern is one form of (a piece of) one secret.
type pattern struct {
	symbols []*symbol
	// required symbols make a match; the rest are removed too if they follow.
	required int
	secret   int
	encoding Encoding
}

// An index holds every pattern of every secret.
type index struct {
	sieves []*sieve
	wiped  bool
}

func (x *index) add(p *pattern) {
	for _, s := range x.sieves {
		if s.holds(p) { // as with the pieces of a repetitive value
			return
		}
	}
	if len(x.sieves) == 0 || x.sieves[len(x.sieves)-1].full() {
		x.sieves = append(x.sieves, new(sieve))
	}
	x.sieves[len(x.sieves)-1].add(p)
}

func (x *index) wipe() {
	for _, s := range x.sieves {
		s.wipe()
	}
	*x = index{wiped: true}
}

func (x *index) addSecret(secret int, value []byte) {
	x.addEncoded(secret, value)
	// Output loses its NULs, and so does a value on its way into a command.
	text := bytes.ReplaceAll(value, []byte{0}, nil)
	defer clear(text)
	x.addText(secret, text)

	// Command substitution and most parsers drop surrounding white space.
	core := bytes.Trim(text, space)
	if len(core) != len(text) {
		x.addText(secret, core)
	}
	if len(core) != len(value) {
		x.addEncoded(secret, core)
	}
	for _, v := range variants(core) {
		if Check(v.text) == nil {
			x.addText(secret, v.text)
			if v.mangled {
				x.addEncoded(secret, v.text)
			}
		}
		clear(v.text)
	}
	if bytes.IndexByte(core, '\n') >= 0 {
		for line := range bytes.Lines(core) {
			if line = bytes.Trim(line, space); len(line) >= minLine && !bytes.ContainsAny(line, space) {
				x.addText(secret, line)
			}
		}
	}
}

// pieces calls f for each piece of value. The last is a full one too.
func pieces(value []byte, f func([]byte)) {
	for start := 0; start+pieceLength < len(value); start += pieceLength - pieceOverlap {
		f(value[start : start+pieceLength])
	}
	f(value[max(0, len(value)-pieceLength):])
}

func (x *index) addText(secret int, value []byte) {
	a := symbols()
	pieces(value, func(piece []byte) {
		text := make([]*symbol, len(piece))
		for i, b := range piece {
			text[i] = a.text[b]
		}
		x.add(&pattern{text, len(text), secret, Plain})
	})
}

func (x *index) addEncoded(secret int, value []byte) {
	a := symbols()
	pieces(value, func(piece []byte) {
		hex := make([]*symbol, 0, 2*len(piece))
		for _, b := range piece {
			hex = append(hex, a.highNibble[b>>4], a.lowNibble[b&15])
		}
		x.add(&pattern{hex, len(hex), secret, Hex})

		for offset := range 3 {
			digits, whole := a.base64(piece, offset)
			x.add(&pattern{digits, whole, secret, Base64})
			if offset > 0 { // also without the digit shared with what precedes it
				x.add(&pattern{digits[1:], whole - 1, secret, Base64})
			}
		}
	})
}

// base64 returns the digits that value contributes to a base64 text in which
// offset bytes precede it, and how many come before the optional tail: the
// digit shared with what follows, and the padding.
func (a *alphabet) base64(value []byte, offset int) (digits []*symbol, required int) {
	digits = make([]*symbol, 0, len(value)*4/3+5)
	var acc, bits uint
	switch offset {
	case 1:
		digits = append(digits, a.low4[value[0]>>4])
		acc, bits, value = uint(value[0]), 4, value[1:]
	case 2:
		digits = append(digits, a.low2[value[0]>>6], a.sextet[value[0]&63])
		value = value[1:]
	}
	for _, b := range value {
		acc, bits = acc<<8|uint(b), bits+8
		for bits >= 6 {
			bits -= 6
			digits = append(digits, a.sextet[acc>>bits&63])
		}
	}
	required = len(digits)
	switch bits {
	case 2:
		digits = append(digits, a.high2[acc&3], a.padding, a.padding)
	case 4:
		digits = append(digits, a.high4[acc&15], a.padding)
	}
	return digits, required
}
