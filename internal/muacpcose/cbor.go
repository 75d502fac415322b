package muacpcose

import (
	"encoding/binary"
	"math"
)

// CBOR major types, in the top bits of an item's first byte.
const (
	MajorUint  = 0 << 5
	MajorNint  = 1 << 5
	MajorBytes = 2 << 5
	MajorText  = 3 << 5
	MajorArray = 4 << 5
	MajorMap   = 5 << 5
)

// CBOR simple values.
const (
	True = 0xF5
	Null = 0xF6
)

// AppendHead appends the shortest head of an item.
func AppendHead(dst []byte, major byte, n int) []byte {
	switch {
	case n < 24:
		return append(dst, major|byte(n))
	case n <= math.MaxUint8:
		return append(dst, major|24, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, major|25), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(dst, major|26), uint32(n))
}

// AppendInt appends an integer of up to 32 bits.
func AppendInt(dst []byte, n int) []byte {
	if n < 0 {
		return AppendHead(dst, MajorNint, -1-n)
	}
	return AppendHead(dst, MajorUint, n)
}

// AppendBytes appends a byte string.
func AppendBytes(dst, b []byte) []byte { return append(AppendHead(dst, MajorBytes, len(b)), b...) }

// AppendText appends a text string.
func AppendText(dst []byte, s string) []byte { return append(AppendHead(dst, MajorText, len(s)), s...) }

// AppendEncrypt0 appends the Enc_structure of a COSE_Encrypt0 with no protected
// header (RFC 9052, section 5.3).
func AppendEncrypt0(dst, externalAAD []byte) []byte {
	dst = AppendText(append(dst, MajorArray|3), "Encrypt0")
	return AppendBytes(AppendBytes(dst, nil), externalAAD)
}

// Sequence is the unread part of a CBOR sequence. Its methods accept only the
// deterministic encoding, and consume nothing when they report false.
type Sequence []byte

// Head reads the head of an item of one major type.
func (s *Sequence) Head(major byte) (int, bool) {
	b := *s
	if len(b) == 0 || b[0]&0xE0 != major {
		return 0, false
	}
	info := b[0] & 31
	if info < 24 {
		*s = b[1:]
		return int(info), true
	}
	size := 1 << (info - 24)
	if info > 26 || len(b) <= size {
		return 0, false
	}
	var n uint32
	for _, c := range b[1 : 1+size] {
		n = n<<8 | uint32(c)
	}
	if n < 24 || size > 1 && n>>(4*size) == 0 || n > math.MaxInt32 {
		return 0, false
	}
	*s = b[1+size:]
	return int(n), true
}

// Int reads an integer.
func (s *Sequence) Int() (int, bool) {
	if n, ok := s.Head(MajorNint); ok {
		return -1 - n, true
	}
	return s.Head(MajorUint)
}

// Bytes reads a byte string.
func (s *Sequence) Bytes() ([]byte, bool) { return s.content(MajorBytes) }

// Text reads a text string.
func (s *Sequence) Text() (string, bool) {
	b, ok := s.content(MajorText)
	return string(b), ok
}

func (s *Sequence) content(major byte) ([]byte, bool) {
	rest := *s
	n, ok := rest.Head(major)
	if !ok || n > len(rest) {
		return nil, false
	}
	*s = rest[n:]
	return rest[:n:n], true
}

// IsCompact reports whether an EDHOC identifier is one byte that is itself a
// CBOR integer, and so is sent bare (RFC 9528, section 3.3.2).
func IsCompact(id []byte) bool { return len(id) == 1 && id[0]&^MajorNint < 24 }

// AppendIdentifier appends an EDHOC connection or key identifier.
func AppendIdentifier(dst, id []byte) []byte {
	if IsCompact(id) {
		return append(dst, id[0])
	}
	return AppendBytes(dst, id)
}

// Identifier reads what AppendIdentifier writes.
func (s *Sequence) Identifier() ([]byte, bool) {
	rest := *s
	if len(rest) > 0 && IsCompact(rest[:1]) {
		*s = rest[1:]
		return rest[:1:1], true
	}
	id, ok := rest.Bytes()
	if !ok || IsCompact(id) {
		return nil, false
	}
	*s = rest
	return id, true
}
