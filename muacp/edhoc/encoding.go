package edhoc

import (
	"bytes"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/internal/strictcbor"
)

const (
	// MaxMessage is the size of the largest message that is read. It is well
	// within the 8,160 bytes that one key stream covers (section 5.3.2).
	MaxMessage = 4096
	maxSuites  = 32
)

func appendSuites(dst []byte, suites []int) []byte {
	if len(suites) > 1 {
		dst = muacpcose.AppendHead(dst, muacpcose.MajorArray, len(suites))
	}
	for _, s := range suites {
		dst = muacpcose.AppendInt(dst, s)
	}
	return dst
}

// readSuites reads one suite, or an array of two or more.
func readSuites(s *muacpcose.Sequence) ([]int, bool) {
	n, isArray := s.Head(muacpcose.MajorArray)
	if !isArray {
		n = 1
	} else if n < 2 || n > maxSuites {
		return nil, false
	}
	suites := make([]int, n)
	for i := range suites {
		var ok bool
		if suites[i], ok = s.Int(); !ok {
			return nil, false
		}
	}
	return suites, true
}

type message1 struct {
	method method
	suites []int // the last is the selected one
	key    []byte
	id     []byte
}

func (m message1) encode() []byte {
	b := appendSuites(muacpcose.AppendInt(nil, int(m.method)), m.suites)
	return muacpcose.AppendIdentifier(muacpcose.AppendBytes(b, m.key), m.id)
}

func parseMessage1(msg []byte) (m message1, err error) {
	s := muacpcose.Sequence(msg)
	n, okMethod := s.Int()
	suites, okSuites := readSuites(&s)
	key, okKey := s.Bytes()
	id, okID := s.Identifier()
	if len(msg) > MaxMessage || !okMethod || !okSuites || !okKey || !okID {
		return m, errorf(ErrMalformed, "message_1 is not METHOD, SUITES_I, G_X, C_I")
	}
	return message1{method(n), suites, key, bytes.Clone(id)}, checkEAD(s)
}

// unwrap returns the content of a message that is one byte string.
func unwrap(msg []byte) ([]byte, error) {
	if len(msg) > MaxMessage {
		return nil, errorf(ErrMalformed, "%d bytes, over the limit of %d", len(msg), MaxMessage)
	}
	if err := peerError(msg); err != nil {
		return nil, err
	}
	s := muacpcose.Sequence(msg)
	content, ok := s.Bytes()
	if !ok || len(s) > 0 {
		return nil, errorf(ErrMalformed, "the message is not one byte string")
	}
	return bytes.Clone(content), nil
}

// proof is the part that PLAINTEXT_2 and PLAINTEXT_3 share.
type proof struct {
	reference []byte // ID_CRED_x, as a map
	value     []byte // Signature_or_MAC_x
	ead       []byte
}

const labelKID = 4

func kidReference(kid []byte) []byte {
	return muacpcose.AppendBytes([]byte{muacpcose.MajorMap | 1, labelKID}, kid)
}

// kidOf returns the key ID of a reference that holds nothing else.
func kidOf(reference []byte) ([]byte, bool) {
	rest, ok := bytes.CutPrefix(reference, []byte{muacpcose.MajorMap | 1, labelKID})
	if !ok {
		return nil, false
	}
	s := muacpcose.Sequence(rest)
	return s.Bytes()
}

// append uses the compact form of a key ID (section 3.5.3.2).
func (p proof) append(dst []byte) []byte {
	if kid, ok := kidOf(p.reference); ok {
		dst = muacpcose.AppendIdentifier(dst, kid)
	} else {
		dst = append(dst, p.reference...)
	}
	return muacpcose.AppendBytes(dst, p.value)
}

// supported reports whether a map is of a type that can name a credential here.
// For any other, error code 3 must not be used (section 6.4).
func supported(reference []byte) bool {
	return slices.ContainsFunc([]int{labelKCCS, labelX5Chain, labelX5T}, func(label int) bool {
		return bytes.HasPrefix(reference, header(label))
	})
}

func parseProof(s muacpcose.Sequence) (p proof, err error) {
	if kid, ok := s.Identifier(); ok {
		p.reference = kidReference(kid)
	} else {
		var item cbor.RawMessage
		rest, err := strictcbor.UnmarshalFirst(s, &item)
		// s[0], because the decoder strips a self-describing tag from item.
		if _, uncompacted := kidOf(item); err != nil || s[0]&0xE0 != muacpcose.MajorMap || uncompacted {
			return p, errorf(ErrMalformed, "ID_CRED is neither a compact key ID nor a map")
		}
		if !supported(item) {
			return p, errorf(ErrUnsupported, "ID_CRED is not one of kid, x5t, x5chain and kccs")
		}
		p.reference, s = item, rest
	}
	var ok bool
	if p.value, ok = s.Bytes(); !ok {
		return p, errorf(ErrMalformed, "the signature or MAC is missing")
	}
	p.ead = s
	return p, checkEAD(s)
}

// checkEAD reads external authorization data (section 3.8). No item is
// supported, so a critical one, which has a negative label, is an error.
func checkEAD(s muacpcose.Sequence) error {
	for len(s) > 0 {
		label, ok := s.Int()
		if !ok {
			return errorf(ErrMalformed, "trailing data is not authorization data")
		}
		if label < 0 {
			return errorf(ErrUnsupported, "critical authorization data %d", label)
		}
		s.Bytes() // the value is optional
	}
	return nil
}
