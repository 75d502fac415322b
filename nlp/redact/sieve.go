package redact

import (
	"iter"
	"math/bits"
	"slices"
)

const (
	// sieveDepth is how many bytes of output a sieve looks at.
	sieveDepth = 8
	// Each bit of a mask is a lane, shared by a few patterns.
	lanes, perLane = 64, 3
)

// A sieve rules out, with a few table look-ups, nearly every position at which
// none of its patterns starts. It never rules out one at which some does.
type sieve struct {
	// at[j][b] has the lanes that accept b as the j'th byte of a match.
	at [sieveDepth][256]uint64
	// escape[b] has the lanes in which b may open an escape, after which the
	// sieve cannot tell what to expect.
	escape   [256]uint64
	patterns []*pattern
}

func (s *sieve) full() bool { return len(s.patterns) == lanes*perLane }

func (s *sieve) holds(p *pattern) bool {
	return slices.ContainsFunc(s.patterns, func(q *pattern) bool {
		return q.secret == p.secret && q.required == p.required && slices.Equal(q.symbols, p.symbols)
	})
}

func (s *sieve) wipe() {
	for _, p := range s.patterns {
		clear(p.symbols)
	}
	*s = sieve{}
}

func (s *sieve) add(p *pattern) {
	lane := uint64(1) << (len(s.patterns) % lanes)
	s.patterns = append(s.patterns, p)
	accept := func(b byte, from, to int) {
		for j := from; j < to; j++ {
			s.at[j][b] |= lane
		}
	}
	shifted := false // filler may have moved this symbol to any later byte
	for k, sym := range p.symbols[:min(p.required, sieveDepth)] {
		to := k + 1
		if shifted {
			to = sieveDepth
		}
		for _, sp := range sym.spellings {
			accept(sp.text[0], k, to)
			if len(sp.text) > 1 {
				s.escape[sp.text[0]] |= lane
				if k == 0 {
					s.at[1][sp.text[1]] |= lane
				}
			}
		}
		if sym.filler != nil {
			shifted = true
			for _, b := range sym.filler.bytes {
				accept(b, k+1, sieveDepth)
			}
		}
	}
	// Anything may follow a short pattern.
	for b := 0; p.required < sieveDepth && b < 256; b++ {
		accept(byte(b), p.required, sieveDepth)
	}
}

// next returns the first position from i on that passes, or len(text).
func (s *sieve) next(text []byte, i int) int {
	for ; i+4 <= len(text); i++ {
		// The first four steps of pass, without a branch.
		b := (*[4]byte)(text[i:])
		free := s.escape[b[0]] | s.escape[b[1]]
		live := s.at[0][b[0]] & s.at[1][b[1]] & (s.at[2][b[2]] | free) & (s.at[3][b[3]] | free | s.escape[b[2]])
		if live != 0 && s.pass(text[i:]) != 0 {
			return i
		}
	}
	for i < len(text) && s.pass(text[i:]) == 0 {
		i++
	}
	return i
}

// pass returns the lanes that may match at the start of text, or of a longer
// text that starts with it.
func (s *sieve) pass(text []byte) uint64 {
	live, free := ^uint64(0), uint64(0)
	for j, b := range text[:min(len(text), sieveDepth)] {
		if j < 2 { // add has filed both bytes of an opening escape
			live &= s.at[j][b]
		} else {
			live &= s.at[j][b] | free
		}
		free |= s.escape[b]
	}
	return live
}

// candidates yields the patterns of the lanes that text passes.
func (s *sieve) candidates(text []byte) iter.Seq[*pattern] {
	return func(yield func(*pattern) bool) {
		for live := s.pass(text); live != 0; live &= live - 1 {
			for i := bits.TrailingZeros64(live); i < len(s.patterns); i += lanes {
				if !yield(s.patterns[i]) {
					return
				}
			}
		}
	}
}
