package npamp

import (
	"io"
	"sync/atomic"

	wire "github.com/agentproto/agentproto/internal/npampwire"
	"github.com/agentproto/agentproto/npamp/internal/buffer"
)

// A frameReader cuts a byte stream into frames. It holds a large buffer only
// while part of a frame lies in it, so an idle one is small.
type frameReader struct {
	r        io.Reader
	lane     bool
	arriving *atomic.Bool // if not nil, set whenever bytes arrive
	chunk    *buffer.Chunk
	start    int // of the next frame in chunk
}

// header returns the next frame's header, and leaves it to take.
func (f *frameReader) header() (wire.Header, error) {
	if err := f.fill(wire.HeaderSize); err != nil {
		return wire.Header{}, err
	}
	return wire.ParseHeader(f.chunk.B[f.start:])
}

// take returns the next n bytes, which are valid until the next call.
func (f *frameReader) take(n int) ([]byte, error) {
	if err := f.fill(n); err != nil {
		return nil, err
	}
	f.start += n
	return f.chunk.B[f.start-n : f.start : f.start], nil
}

func (f *frameReader) fill(n int) error {
	if f.chunk == nil {
		f.chunk = buffer.Get(buffer.Small)
	}
	held := f.chunk.B[f.start:]
	if len(held) >= n {
		return nil
	}
	size := cap(f.chunk.B)
	switch {
	case n > size:
		f.move(buffer.Get(max(n, buffer.Large)), held)
	case len(held) == 0 && size > buffer.Small:
		f.move(buffer.Get(n), nil)
	case len(held) == 0 || f.start+n > size:
		f.chunk.B, f.start = append(f.chunk.B[:0], held...), 0
	}
	for b := f.chunk.B; len(b)-f.start < n; {
		m, err := f.r.Read(b[len(b):cap(b)])
		b = b[:len(b)+m]
		f.chunk.B = b
		if err != nil && len(b)-f.start < n {
			return &Error{Code: ErrTransport, Err: unexpectedEOF(err)}
		}
		if f.arriving != nil {
			f.arriving.Store(true)
		}
	}
	return nil
}

func (f *frameReader) move(to *buffer.Chunk, held []byte) {
	to.B = append(to.B, held...)
	f.release()
	f.chunk = to
}

func (f *frameReader) release() {
	if f.chunk != nil {
		f.chunk.Release()
	}
	f.chunk, f.start = nil, 0
}
