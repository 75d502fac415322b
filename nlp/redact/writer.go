package redact

import (
	"bytes"
	"io"
)

// segment is the most input scanned at once (chapter 02 section 9.5).
const segment = 32 << 10

// A Writer redacts a stream. It holds back only bytes that may turn out to
// start a secret, so end it with Close or Abort. It is not safe for concurrent
// use.
type Writer struct {
	hidden
	r       *Redactor
	dst     io.Writer
	matcher matcher
	report  Report
	err     error

	in   []byte // held back, then the segment being scanned
	out  []byte
	next []int // for each sieve, its next candidate in the input
	// covered is how much of in lies under markers already written; last is
	// the secret that the latest of them names.
	covered, last int
}

// NewWriter returns a Writer that writes redacted output to dst.
func (r *Redactor) NewWriter(dst io.Writer) *Writer {
	return &Writer{r: r, dst: dst, next: make([]int, len(r.index.sieves))}
}

// Report says what has been removed so far.
func (w *Writer) Report() Report {
	var r Report
	r.Add(w.report)
	return r
}

// Write implements io.Writer. After an error, every call returns that error.
func (w *Writer) Write(p []byte) (int, error) {
	done := 0
	for done < len(p) && w.err == nil {
		n := min(len(p)-done, segment)
		w.take(p[done : done+n])
		if w.scan(undecidedHeld); w.err == nil {
			done += n
		}
	}
	return done, w.err
}

// Close ends a stream that is complete, and writes what was held back. It does
// not close the destination.
func (w *Writer) Close() error { return w.finish(undecidedKept) }

// Abort ends a stream that was cut short, such as the output of a killed
// process. A tail that may be the start of a secret is dropped.
func (w *Writer) Abort() error { return w.finish(undecidedDropped) }

// What a scan does with input that ends partway through a pattern.
type undecided int

const (
	undecidedHeld undecided = iota
	undecidedKept
	undecidedDropped
)

func (w *Writer) finish(mode undecided) error {
	if w.r == nil {
		return nil
	}
	if w.err == nil {
		w.scan(mode)
	}
	err := w.err
	clear(w.in[:cap(w.in)])
	w.r, w.in, w.out, w.err = nil, nil, nil, ErrClosed
	return err
}

// take appends p to the input without its NULs (NL-2.6.10).
func (w *Writer) take(p []byte) {
	if need := len(w.in) + len(p); need > cap(w.in) {
		grown := append(make([]byte, 0, need+need/4), w.in...)
		clear(w.in[:cap(w.in)])
		w.in = grown
	}
	for run := range bytes.SplitSeq(p, []byte{0}) {
		w.in = append(w.in, run...)
	}
}

// scan writes all of the input whose fate is known.
func (w *Writer) scan(mode undecided) {
	in := w.in
	if w.r.index.wiped {
		w.err = ErrClosed
		return
	}
	w.out = w.out[:0]
	done := w.covered // in[:done] has been written or replaced
	hold := len(in)   // in[hold:] is undecided
	for i := w.candidate(0); i < len(in); i = w.candidate(i + 1) {
		best, found, open := w.longest(i)
		if open && mode != undecidedKept {
			hold = min(hold, i)
			if mode == undecidedHeld {
				break
			}
		}
		if best == nil || i+found.end <= done {
			continue
		}
		// An overlapping match of the same secret only lengthens its marker.
		if i >= done || best.secret != w.last {
			if upTo := min(i, hold); done < upTo {
				w.out = append(w.out, in[done:upTo]...)
			}
			w.mark(best, found)
		}
		done = i + found.end
	}
	if done < hold {
		w.out = append(w.out, in[done:hold]...)
	}
	w.covered = max(0, done-hold)
	w.in = in[:copy(in, in[hold:])]
	if len(w.out) > 0 {
		_, w.err = w.dst.Write(w.out)
	}
}

func (w *Writer) mark(p *pattern, found match) {
	hit := Hit{w.r.names[p.secret], p.encoding}
	if found.url && p.encoding == Plain {
		hit.Encoding = URL
	}
	w.out = hit.appendMarker(w.out)
	w.report.Count++
	w.report.note(hit)
	w.last = p.secret
}

// candidate returns the first position from i on where a pattern may start, or
// the end of the input.
func (w *Writer) candidate(i int) int {
	first := len(w.in)
	for k, s := range w.r.index.sieves {
		if i == 0 || w.next[k] < i {
			w.next[k] = s.next(w.in, i)
		}
		first = min(first, w.next[k])
	}
	return first
}

// longest returns the longest match at position i, and whether more input could
// change the answer.
func (w *Writer) longest(i int) (best *pattern, found match, open bool) {
	text := w.in[i:]
	for k, s := range w.r.index.sieves {
		if w.next[k] != i {
			continue
		}
		for p := range s.candidates(text) {
			m := w.matcher.match(p, text)
			open = open || m.open
			if m.end > found.end {
				best, found = p, m
			}
		}
	}
	return best, found, open
}
