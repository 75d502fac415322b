package muacpcose

import (
	"crypto/hkdf"
	"crypto/sha256"
)

// Sizes that follow from the nonce (RFC 8613, section 5.2).
const (
	MaxID        = NonceSize - 6
	MaxPartialIV = 5
)

// Info returns the HKDF info of RFC 8613, section 3.2.1. A nil idContext is an
// absent one.
func Info(id, idContext []byte, kind string, length int) []byte {
	info := AppendBytes([]byte{MajorArray | 5}, id)
	if idContext == nil {
		info = append(info, Null)
	} else {
		info = AppendBytes(info, idContext)
	}
	return AppendInt(AppendText(AppendInt(info, Algorithm), kind), length)
}

// Keys are the derived parts of an OSCORE security context.
type Keys struct {
	Sender, Recipient Key
	CommonIV          Nonce
}

// Derive derives a context's keys with HKDF SHA-256.
func Derive(secret, salt, senderID, recipientID, idContext []byte) (Keys, error) {
	var k Keys
	for _, part := range []struct {
		out, id []byte
		kind    string
	}{{k.Sender[:], senderID, "Key"}, {k.Recipient[:], recipientID, "Key"}, {k.CommonIV[:], nil, "IV"}} {
		info := Info(part.id, idContext, part.kind, len(part.out))
		out, err := hkdf.Key(sha256.New, secret, salt, string(info), len(part.out))
		if err != nil {
			return Keys{}, err
		}
		copy(part.out, out)
		clear(out)
	}
	return k, nil
}

// MessageNonce returns the nonce for a Partial IV that the endpoint id
// generated (section 5.2).
func MessageNonce(commonIV Nonce, id, partialIV []byte) Nonce {
	var n Nonce
	n[0] = byte(len(id))
	copy(n[1+MaxID-len(id):], id)
	copy(n[NonceSize-len(partialIV):], partialIV)
	for i := range n {
		n[i] ^= commonIV[i]
	}
	return n
}

// AppendAAD appends the associated data of both messages of an exchange
// (section 5.4).
func AppendAAD(dst, requestKID, requestPIV []byte) []byte {
	var buf [8 + MaxID + MaxPartialIV]byte
	array := append(buf[:0], MajorArray|5, 1, MajorArray|1, Algorithm)
	array = AppendBytes(AppendBytes(AppendBytes(array, requestKID), requestPIV), nil)
	return AppendEncrypt0(dst, array)
}
