package npampwire

import (
	"encoding/binary"
	"math"
)

// TLV types (section 9.4, and draft -01).
const (
	TLVProfileOffer = 1 + iota
	TLVProfileSelect
	TLVKEMOffer
	TLVKEMSelect
	TLVSigOffer
	TLVSigSelect
	TLVKEMShare
	TLVKEMCiphertext
	TLVIdentityKey
	TLVCertVerify
	TLVFinished
	TLVAEADOffer
	TLVAEADSelect

	TLVAnomalyCharge  = 0x12
	tlvReserved14     = 0x14
	TLVPathChallenge  = 0x15
	TLVPathResponse   = 0x16
	TLVKeyUpdate      = 0x17
	TLVProtectionMode = 0x18
	TLVGeneration     = 0x19

	// TLVSettings is this module's: see package npampshake.
	TLVSettings = 0x7e01

	tlvCritical = 0x8000
)

// Limits of TLVs.
const (
	MaxTLVs     = 64 // in one frame (draft -02)
	MaxTLVValue = math.MaxUint16
)

// TLV is one extension of section 4.4.
type TLV struct {
	Type  uint16
	Value []byte // at most MaxTLVValue bytes
}

// AppendTLVs appends the encoded list to b.
func AppendTLVs(b []byte, list ...TLV) []byte {
	for _, t := range list {
		b = binary.BigEndian.AppendUint16(b, t.Type)
		b = binary.BigEndian.AppendUint16(b, uint16(len(t.Value)))
		b = append(b, t.Value...)
	}
	return b
}

// CounterTLV returns a TLV that holds an epoch or a generation.
func CounterTLV(tlvType uint16, n uint64) TLV {
	return TLV{tlvType, binary.BigEndian.AppendUint64(nil, n)}
}

// tlvSize returns the length that the registry fixes for a type, or 0.
func (r *Revision) tlvSize(tlvType uint16) int {
	switch tlvType {
	case TLVProfileSelect, TLVProtectionMode:
		return 1
	case TLVKEMSelect, TLVSigSelect:
		return 2
	case TLVKeyUpdate, TLVGeneration:
		return 8
	case tlvReserved14:
		return 32
	}
	if r.Strict { // draft -02 frees the rest
		return 0
	}
	switch tlvType {
	case TLVAnomalyCharge, TLVPathChallenge:
		return 32
	case TLVPathResponse:
		return 64
	}
	return 0
}

// ParseTLVs decodes a payload that consists of TLVs. The values alias b.
func (r *Revision) ParseTLVs(b []byte) ([]TLV, error) {
	var list []TLV
	for len(b) > 0 {
		if len(list) == MaxTLVs {
			return nil, Faultf(TooLarge, "more than %d TLVs in a frame", MaxTLVs)
		}
		if len(b) < 4 {
			return nil, Faultf(Malformed, "TLV is cut short")
		}
		tlvType, n := binary.BigEndian.Uint16(b), int(binary.BigEndian.Uint16(b[2:]))
		b = b[4:]
		switch want := r.tlvSize(tlvType); {
		case tlvType&tlvCritical != 0:
			return nil, Faultf(UnknownCriticalTLV, "TLV %#04x must be understood", tlvType)
		case n > len(b):
			return nil, Faultf(Malformed, "TLV %#04x is cut short", tlvType)
		case want != 0 && n != want:
			return nil, Faultf(Malformed, "TLV %#04x has %d bytes, not %d", tlvType, n, want)
		}
		list, b = append(list, TLV{tlvType, b[:n:n]}), b[n:]
	}
	return list, nil
}

// Pick returns the values of the wanted types, which must each appear once and
// in that order. Other TLVs are ignored (section 4.4).
func Pick(list []TLV, want ...uint16) ([][]byte, error) {
	values := make([][]byte, 0, len(want))
	for _, t := range list {
		for i, w := range want {
			if t.Type != w {
				continue
			}
			if i != len(values) {
				return nil, Faultf(Malformed, "TLV %#04x is repeated or out of order", w)
			}
			values = append(values, t.Value)
		}
	}
	if len(values) < len(want) {
		return nil, Faultf(Malformed, "TLV %#04x is missing", want[len(values)])
	}
	return values, nil
}

// ParseExactly returns the values of a payload that holds the wanted TLVs, in
// order, and no other.
func (r *Revision) ParseExactly(b []byte, want ...uint16) ([][]byte, error) {
	list, err := r.ParseTLVs(b)
	if err != nil {
		return nil, err
	}
	if len(list) != len(want) {
		return nil, Faultf(Malformed, "frame has %d TLVs, not %d", len(list), len(want))
	}
	return Pick(list, want...)
}

// ParseCounter decodes a payload that is one CounterTLV.
func (r *Revision) ParseCounter(b []byte, tlvType uint16) (uint64, error) {
	values, err := r.ParseExactly(b, tlvType)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(values[0]), nil
}
