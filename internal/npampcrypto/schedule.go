// Package npampcrypto is N-PAMP's key schedule, hybrid key exchange, signatures
// and frame protection, as draft -01's handshake binding defines them. Section
// numbers are the binding's.
package npampcrypto

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"hash"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Direction is who sends under a key.
type Direction uint8

// The two directions, as the traffic context spells them.
const (
	FromClient Direction = iota
	FromServer
)

// Reverse returns the other direction.
func (d Direction) Reverse() Direction { return 1 - d }

// KDF derives secrets with a profile's hash.
type KDF struct {
	newHash func() hash.Hash
	size    int
}

// KDFOf returns the KDF of a profile.
func KDFOf(profile uint8) KDF {
	if profile == wire.Standard {
		return KDF{sha256.New, sha256.Size}
	}
	return KDF{sha512.New384, sha512.Size384}
}

// Expand is HKDF-Expand.
func (k KDF) Expand(secret, info []byte, length int) ([]byte, error) {
	return hkdf.Expand(k.newHash, secret, string(info), length)
}

// ExpandLabel is TLS 1.3's HKDF-Expand-Label under N-PAMP's prefix (section 5).
func (k KDF) ExpandLabel(secret []byte, label string, context []byte, length int) ([]byte, error) {
	const prefix = "n-pamp "
	info := binary.BigEndian.AppendUint16(make([]byte, 0, 96), uint16(length))
	info = append(append(append(info, byte(len(prefix)+len(label))), prefix...), label...)
	info = append(append(info, byte(len(context))), context...)
	return k.Expand(secret, info, length)
}

func (k KDF) expand(secret []byte, label string, context []byte, length int) []byte {
	out, err := k.ExpandLabel(secret, label, context, length)
	if err != nil {
		panic(err) // only a length over 255 hashes fails, and callers pass constants
	}
	return out
}

// MAC is the profile's HMAC. Keyed by a salt, it is also HKDF-Extract.
func (k KDF) MAC(key, message []byte) []byte {
	mac := hmac.New(k.newHash, key)
	mac.Write(message)
	return mac.Sum(nil)
}

// HandshakeSecret extracts the root of the handshake from the KEM's output.
func (k KDF) HandshakeSecret(shared []byte) []byte { return k.MAC(make([]byte, k.size), shared) }

// AuthSecret returns the secret behind one side's AUTH frame.
func (k KDF) AuthSecret(handshakeSecret []byte, dir Direction, transcript []byte) []byte {
	return k.expand(handshakeSecret, [...]string{"c hs", "s hs"}[dir], transcript, k.size)
}

// Master returns generation 0 of both directions' roots.
func (k KDF) Master(handshakeSecret, transcript []byte) []byte {
	return k.expand(handshakeSecret, "master", transcript, k.size)
}

// FinishedKey returns the key of a Finished MAC (section 6.2).
func (k KDF) FinishedKey(authSecret []byte) []byte {
	return k.expand(authSecret, "finished", nil, k.size)
}

// Traffic returns the key and IV of one (direction, epoch, suite, channel).
func (k KDF) Traffic(root []byte, dir Direction, epoch uint64, suite, channel uint16) (key, iv []byte) {
	context := binary.BigEndian.AppendUint64([]byte{byte(dir)}, epoch)
	context = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(context, suite), channel)
	secret := k.expand(root, "traffic", context, k.size)
	defer clear(secret)
	return k.expand(secret, "key", nil, keySize), k.expand(secret, "iv", nil, nonceSize)
}

// Ratchet returns the root of the next generation, by tier 1 (section 9.1).
func (k KDF) Ratchet(root []byte, next uint64) []byte {
	return k.expand(root, "master ratchet", binary.BigEndian.AppendUint64(nil, next), k.size)
}

// Rekem returns the root of the next generation, by tier 2 (sections 9.2, 9.5).
func (k KDF) Rekem(root []byte, next uint64, share, ciphertext, shared []byte) []byte {
	generation := wire.CounterTLV(wire.TLVGeneration, next)
	t := k.NewTranscript()
	t.AddFrame(wire.TypeRekem, wire.TLV{Type: wire.TLVKEMShare, Value: share}, generation)
	t.AddFrame(wire.TypeRekemAck, wire.TLV{Type: wire.TLVKEMCiphertext, Value: ciphertext}, generation)
	secret := k.MAC(root, shared)
	defer clear(secret)
	return k.expand(secret, "master ratchet rekem", t.Sum(), k.size)
}

// A Transcript hashes frame types and TLVs, but no other header field (section 3).
type Transcript struct{ hash hash.Hash }

// NewTranscript returns an empty transcript.
func (k KDF) NewTranscript() Transcript { return Transcript{k.newHash()} }

// AddFrame starts a frame, with its first TLVs.
func (t Transcript) AddFrame(frameType uint16, list ...wire.TLV) {
	t.hash.Write(binary.BigEndian.AppendUint16(nil, frameType))
	t.Add(list...)
}

// Add continues the current frame.
func (t Transcript) Add(list ...wire.TLV) { t.hash.Write(wire.AppendTLVs(nil, list...)) }

// Sum returns the hash so far.
func (t Transcript) Sum() []byte { return t.hash.Sum(nil) }
