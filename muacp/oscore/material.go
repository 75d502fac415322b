package oscore

import (
	"bytes"
	"crypto/sha256"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// Material is the input from which one end derives a context (RFC 8613, section
// 3.2). It prints as a placeholder.
type Material struct {
	hidden

	// MasterSecret is at least 16 random bytes, shared with one peer only.
	MasterSecret []byte
	// MasterSalt may be empty.
	MasterSalt []byte
	// SenderID and RecipientID differ, and hold up to 7 bytes each. The peer
	// has them the other way round.
	SenderID, RecipientID []byte
	// IDContext is absent when nil. Otherwise it is sent in each request, and
	// holds up to 240 bytes.
	IDContext []byte
}

const (
	minSecret       = 16
	maxIDContext    = 240 // keeps the option within 255 bytes
	materialVersion = 1
)

// Reverse returns the same material as the peer sees it.
func (m Material) Reverse() Material {
	m = m.clone()
	m.SenderID, m.RecipientID = m.RecipientID, m.SenderID
	return m
}

func (m Material) clone() Material {
	return Material{
		MasterSecret: bytes.Clone(m.MasterSecret), MasterSalt: bytes.Clone(m.MasterSalt),
		SenderID: bytes.Clone(m.SenderID), RecipientID: bytes.Clone(m.RecipientID),
		IDContext: bytes.Clone(m.IDContext),
	}
}

func (m Material) check() error {
	switch {
	case len(m.MasterSecret) < minSecret:
		return errorf(ErrConfig, "set MasterSecret to at least %d random bytes", minSecret)
	case len(m.SenderID) > muacpcose.MaxID || len(m.RecipientID) > muacpcose.MaxID:
		return errorf(ErrConfig, "SenderID and RecipientID hold at most %d bytes", muacpcose.MaxID)
	case bytes.Equal(m.SenderID, m.RecipientID):
		return errorf(ErrConfig, "set SenderID and RecipientID to different values")
	case len(m.IDContext) > maxIDContext:
		return errorf(ErrConfig, "IDContext holds at most %d bytes", maxIDContext)
	}
	return nil
}

// ID returns the name that a context made from m has in a [Store].
func (m Material) ID() (ID, error) {
	keys, err := m.derive()
	if err != nil {
		return ID{}, err
	}
	return idOf(keys.Sender, keys.CommonIV), nil
}

func (m Material) derive() (muacpcose.Keys, error) {
	if err := m.check(); err != nil {
		return muacpcose.Keys{}, err
	}
	keys, err := muacpcose.Derive(m.MasterSecret, m.MasterSalt, m.SenderID, m.RecipientID, m.IDContext)
	if err != nil {
		return keys, &Error{Code: ErrConfig, Err: err}
	}
	return keys, nil
}

// idOf is part of the stored format.
func idOf(key muacpcose.Key, iv muacpcose.Nonce) ID {
	return sha256.Sum256(append(append([]byte("agentproto oscore context 1\x00"), key[:]...), iv[:]...))
}

// secretID tells master secrets apart. It is never stored, and a clash only
// refuses a secret.
type secretID [8]byte

func (m Material) secretID() secretID {
	sum := sha256.Sum256(append([]byte("agentproto oscore secret\x00"), m.MasterSecret...))
	return secretID(sum[:])
}

// MarshalBinary returns the material, secret included, in a form that every
// later release reads: the CBOR sequence of the version 1, the secret, the
// salt, the two IDs and, if there is one, the ID context.
func (m Material) MarshalBinary() ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	b := []byte{materialVersion}
	for _, field := range [][]byte{m.MasterSecret, m.MasterSalt, m.SenderID, m.RecipientID} {
		b = muacpcose.AppendBytes(b, field)
	}
	if m.IDContext != nil {
		b = muacpcose.AppendBytes(b, m.IDContext)
	}
	return b, nil
}

// UnmarshalBinary reads what MarshalBinary wrote.
func (m *Material) UnmarshalBinary(data []byte) error {
	s := muacpcose.Sequence(data)
	if v, ok := s.Int(); !ok || v != materialVersion {
		return errorf(ErrConfig, "stored material is not of version %d", materialVersion)
	}
	var read Material
	fields := []*[]byte{&read.MasterSecret, &read.MasterSalt, &read.SenderID, &read.RecipientID}
	for _, field := range fields {
		var ok bool
		if *field, ok = s.Bytes(); !ok {
			return errorf(ErrConfig, "stored material is cut short")
		}
	}
	if read.IDContext, _ = s.Bytes(); len(s) > 0 {
		return errorf(ErrConfig, "stored material has trailing data")
	}
	if err := read.check(); err != nil {
		return err
	}
	*m = read.clone()
	return nil
}
