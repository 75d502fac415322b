package nlpipc

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"time"
)

var (
	errLineTooLong = errors.New("nlpipc: line too long")
	errCutShort    = errors.New("nlpipc: the input ended inside a message")
	errPartial     = errors.New("nlpipc: a message was begun and not finished in time")
)

// A lineReader splits a stream into messages (§2.3).
type lineReader struct {
	r *bufio.Reader
	// stalled is called if a line takes longer than partial from its first
	// byte to its last. It must make the pending read fail.
	partial time.Duration
	stalled func()
	// skipping is set within a line that has been refused as too long.
	skipping bool
}

// next returns the next line that is not blank, without its end. As soon as a
// line passes limit bytes it returns errLineTooLong, and the next call skips the rest.
func (l *lineReader) next(limit int) ([]byte, error) {
	for {
		if _, err := l.r.Peek(1); err != nil {
			return nil, err
		}
		timer := time.AfterFunc(l.partial, l.stalled)
		line, err := l.rest(limit)
		if !timer.Stop() {
			return nil, errPartial
		}
		blank := len(bytes.Trim(line, " \t\r\n")) == 0
		switch {
		case errors.Is(err, io.EOF) && !blank:
			return nil, errCutShort
		case err != nil:
			return nil, err
		case !blank:
			return line, nil
		}
	}
}

func (l *lineReader) rest(limit int) ([]byte, error) {
	var line []byte
	for {
		chunk, err := l.r.ReadSlice('\n')
		more := errors.Is(err, bufio.ErrBufferFull)
		if !l.skipping {
			line = append(line, chunk...)
		}
		text := bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
		switch {
		case len(text) > limit:
			l.skipping = more
			return nil, errLineTooLong
		case !more:
			l.skipping = false
			return text, err
		}
	}
}
