package papbhttp

import (
	"encoding/binary"
	"strings"
)

// MarshalBinary returns the known-length form of r, without truncation.
func (r *Request) MarshalBinary() ([]byte, error) {
	if err := r.checkControl(); err != nil {
		return nil, err
	}
	b := []byte{knownRequest}
	for _, s := range []string{r.Method, r.Scheme, r.Authority, r.Path} {
		b = appendPrefixed(b, s)
	}
	return r.appendSections(b)
}

// MarshalBinary returns the known-length form of r, without truncation.
func (r *Response) MarshalBinary() ([]byte, error) {
	b := []byte{knownResponse}
	for _, info := range r.Informational {
		if info.Status < 100 || info.Status > 199 {
			return nil, invalid("informational status %d", info.Status)
		}
		var err error
		if b, err = appendFields(appendVarint(b, info.Status), info.Header); err != nil {
			return nil, err
		}
	}
	if r.Status < 200 || r.Status > 599 {
		return nil, invalid("status %d", r.Status)
	}
	return r.appendSections(appendVarint(b, r.Status))
}

// Pad extends an encoded message with zeros to a multiple of block bytes (§3.8).
func Pad(message []byte, block int) []byte {
	return append(message, make([]byte, (block-len(message)%block)%block)...)
}

func (s *Sections) appendSections(b []byte) ([]byte, error) {
	b, err := appendFields(b, s.Header)
	if err != nil {
		return nil, err
	}
	return appendFields(appendPrefixed(b, s.Content), s.Trailer)
}

func appendFields(b []byte, fields []Field) ([]byte, error) {
	if len(fields) > MaxFields {
		return nil, invalid("more than %d fields", MaxFields)
	}
	var section []byte
	for _, f := range fields {
		if err := f.check(); err != nil {
			return nil, err
		}
		section = appendPrefixed(appendPrefixed(section, strings.ToLower(f.Name)), f.Value)
	}
	return appendPrefixed(b, section), nil
}

func appendPrefixed[T string | []byte](b []byte, v T) []byte {
	return append(appendVarint(b, len(v)), v...)
}

func appendVarint(b []byte, v int) []byte {
	switch {
	case v < 1<<6:
		return append(b, byte(v))
	case v < 1<<14:
		return binary.BigEndian.AppendUint16(b, uint16(v)|1<<14)
	case v < 1<<30:
		return binary.BigEndian.AppendUint32(b, uint32(v)|2<<30)
	}
	return binary.BigEndian.AppendUint64(b, uint64(v)|3<<62)
}
