package coap

import (
	"bytes"
	"strings"
)

// Format is a Content-Format number that may be absent.
type Format struct {
	Number uint16
	Set    bool
}

// FormatOf returns a Format that is present.
func FormatOf(n uint16) Format { return Format{n, true} }

// Fields holds the options that a µACP endpoint acts on. A zero field is an
// absent option.
type Fields struct {
	ETag           []byte
	Format, Accept Format
	Block2, Block1 Block
	Size2, Size1   uint32
	Echo           []byte
	RequestTag     []byte
}

// Fields decodes the options. It reports false for a critical option that is
// unknown, repeated or out of range, and skips an elective one (RFC 7252,
// sections 5.4.1 to 5.4.5).
func (o Options) Fields() (f Fields, ok bool) {
	var last Number
	for c := o.Cursor(); c.Next(); last = c.Number {
		if c.Number == URIPath {
			continue
		}
		if understood := c.Number != last && f.set(c.Number, c.Value); !understood && c.Number.Critical() {
			return f, false
		}
	}
	return f, true
}

// Refusal returns the response code for a request whose Fields failed.
func (o Options) Refusal() Code {
	for c := o.Cursor(); c.Next(); {
		switch n := len(c.Value); {
		case c.Number == ProxyURI, c.Number == ProxyScheme:
			return ProxyingNotSupported // RFC 7252, section 5.10.2
		case (c.Number == Block1 || c.Number == Block2) && n >= 1 && n <= 3 && c.Value[n-1]&7 == 7:
			return BadRequest // RFC 7959, section 2.2
		}
	}
	return BadOption
}

func (f *Fields) set(n Number, value []byte) (ok bool) {
	v, isUint := Uint(value)
	switch {
	case n == URIHost, n == URIPort:
	case n == ETag && len(value) <= 8:
		f.ETag = value
	case n == ContentFormat && len(value) <= 2:
		f.Format = FormatOf(uint16(v))
	case n == Accept && len(value) <= 2:
		f.Accept = FormatOf(uint16(v))
	case n == Block2:
		f.Block2, ok = ParseBlock(value)
		return ok
	case n == Block1:
		f.Block1, ok = ParseBlock(value)
		return ok
	case n == Size2 && isUint:
		f.Size2 = v
	case n == Size1 && isUint:
		f.Size1 = v
	case n == Echo && len(value) <= 40:
		f.Echo = value
	case n == RequestTag && len(value) <= 8:
		f.RequestTag = value
	default:
		return false
	}
	return true
}

// PathIs reports whether the Uri-Path options spell path, which has no leading
// slash.
func (o Options) PathIs(path string) bool {
	more := true
	for c := o.Cursor(); c.Next() && c.Number <= URIPath; {
		if c.Number != URIPath {
			continue
		}
		if !more {
			return false
		}
		var segment string
		if segment, path, more = strings.Cut(path, "/"); !bytes.Equal(c.Value, []byte(segment)) {
			return false
		}
	}
	return !more
}

// Build appends a whole message to dst. The path is empty in a response.
func Build(dst []byte, h Header, path string, f *Fields, payload []byte) []byte {
	dst = h.Append(dst)
	var e Encoder
	if len(f.ETag) > 0 {
		dst = e.Append(dst, ETag, f.ETag)
	}
	for path != "" {
		var segment string
		segment, path, _ = strings.Cut(path, "/")
		dst = e.Append(dst, URIPath, []byte(segment))
	}
	if f.Format.Set {
		dst = e.AppendUint(dst, ContentFormat, uint32(f.Format.Number))
	}
	if f.Accept.Set {
		dst = e.AppendUint(dst, Accept, uint32(f.Accept.Number))
	}
	if f.Block2.Present() {
		dst = e.AppendUint(dst, Block2, f.Block2.Uint())
	}
	if f.Block1.Present() {
		dst = e.AppendUint(dst, Block1, f.Block1.Uint())
	}
	if f.Size2 != 0 {
		dst = e.AppendUint(dst, Size2, f.Size2)
	}
	if f.Size1 != 0 {
		dst = e.AppendUint(dst, Size1, f.Size1)
	}
	if len(f.Echo) > 0 {
		dst = e.Append(dst, Echo, f.Echo)
	}
	if len(f.RequestTag) > 0 {
		dst = e.Append(dst, RequestTag, f.RequestTag)
	}
	return AppendPayload(dst, payload)
}
