package npamp

import (
	"bytes"
	"compress/flate"
	"io"
	"sync"
)

// minCompress is the least that is worth compressing.
const minCompress = 128

type deflater struct {
	out bytes.Buffer
	w   *flate.Writer
}

var deflaters sync.Pool

func getDeflater() *deflater {
	if d, ok := deflaters.Get().(*deflater); ok {
		return d
	}
	d := new(deflater)
	d.w, _ = flate.NewWriter(&d.out, flate.BestSpeed) // only a bad level fails
	return d
}

func (d *deflater) release() { deflaters.Put(d) }

// deflate returns b as raw DEFLATE, if that is smaller. Messages share no history.
func (d *deflater) deflate(b []byte) ([]byte, bool) {
	if len(b) < minCompress {
		return nil, false
	}
	d.out.Reset()
	d.w.Reset(&d.out)
	if _, err := d.w.Write(b); err != nil || d.w.Close() != nil {
		return nil, false
	}
	return d.out.Bytes(), d.out.Len() < len(b)
}

// inflate reuses b's memory for the result.
func inflate(b []byte, limit int) ([]byte, error) {
	in := bytes.NewReader(bytes.Clone(b))
	out := bytes.NewBuffer(b[:0])
	n, err := out.ReadFrom(io.LimitReader(flate.NewReader(in), int64(limit)+1))
	switch {
	case n > int64(limit):
		return nil, errorf(ErrTooLarge, "compressed message inflates past Limits.MessageSize")
	case err != nil || in.Len() > 0:
		return nil, errorf(ErrMalformed, "compressed message is not DEFLATE")
	}
	return out.Bytes(), nil
}
