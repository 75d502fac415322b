package redact

// A matcher tries one pattern at one position. It owns scratch space, so each
// Writer has its own.
type matcher struct {
	now, next []thread
}

// A thread is one reading of the output so far. Escapes are ambiguous (in
// `\\n`, is the first backslash the secret's own?), so all are followed.
type thread struct {
	pos int
	url bool
}

// A match is the outcome of trying a pattern.
type match struct {
	end  int  // of the longest match; 0 for none
	url  bool // it used percent encoding
	open bool // the text ended while a reading was still alive
}

func (m *matcher) match(p *pattern, text []byte) match {
	var result match
	var layout *filler
	pos, k := 0, 0
	// Nearly all output has one reading.
	for ; k < p.required && pos < len(text); k++ {
		s, b := p.symbols[k], text[pos]
		if s.class[b] == possible || layout != nil && layout.starts[b] {
			break
		}
		if s.class[b] == mismatch {
			return result
		}
		pos, layout = pos+1, s.filler
	}
	if k == p.required {
		result.end = pos
	}

	m.now = append(m.now[:0], thread{pos: pos})
	for ; k < len(p.symbols) && len(m.now) > 0; k++ {
		if layout != nil {
			result.open = m.skip(layout, text) || result.open
		}
		result.open = m.step(p.symbols[k], text) || result.open
		layout = p.symbols[k].filler
		if k+1 >= p.required {
			for _, t := range m.now {
				if t.pos > result.end {
					result.end, result.url = t.pos, t.url
				}
			}
		}
	}
	return result
}

// step moves every thread over s, and reports whether text ran out.
func (m *matcher) step(s *symbol, text []byte) (open bool) {
	m.next = m.next[:0]
	for _, t := range m.now {
		rest := text[t.pos:]
		switch {
		case len(rest) == 0:
			open = true
		case s.class[rest[0]] == certain:
			m.next = join(m.next, thread{t.pos + 1, t.url})
		case s.class[rest[0]] == possible:
			for _, sp := range s.spellings {
				if whole, cut := starts(rest, sp.text); whole {
					m.next = join(m.next, thread{t.pos + len(sp.text), t.url || sp.url})
				} else if cut {
					open = true
				}
			}
		}
	}
	m.now, m.next = m.next, m.now
	return open
}

// skip adds a thread after each run of filler, and reports whether text ran out.
func (m *matcher) skip(f *filler, text []byte) (open bool) {
	limit := m.now[0].pos + maxFiller
	for i := 0; i < len(m.now); i++ {
		t := m.now[i]
		rest := text[t.pos:]
		if len(rest) == 0 || !f.starts[rest[0]] || t.pos >= limit {
			continue
		}
		for _, token := range f.tokens {
			if whole, cut := starts(rest, token); whole {
				m.now = join(m.now, thread{t.pos + len(token), t.url})
			} else if cut {
				open = true
			}
		}
	}
	return open
}

// starts reports whether text starts with all of s, or ends partway through it.
func starts(text []byte, s string) (whole, cut bool) {
	n := min(len(text), len(s))
	if text[0] != s[0] || string(text[:n]) != s[:n] {
		return false, false
	}
	return n == len(s), n < len(s)
}

func join(threads []thread, t thread) []thread {
	for i := range threads {
		if threads[i].pos == t.pos {
			threads[i].url = threads[i].url && t.url
			return threads
		}
	}
	return append(threads, t)
}
