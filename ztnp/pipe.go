package ztnp

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"net"
)

// Conn is a connection that a Permit can be bound to.
type Conn interface {
	net.Conn
	Exporter
}

// Pipe returns the two ends of a connection in memory, for tests. They behave like
// those of net.Pipe, and export keying material that no other pair does.
func Pipe() (Conn, Conn) {
	secret := new([sha256.Size]byte)
	rand.Read(secret[:])
	a, b := net.Pipe()
	return &pipeEnd{a, secret}, &pipeEnd{b, secret}
}

type pipeEnd struct {
	net.Conn
	secret *[sha256.Size]byte
}

func (p *pipeEnd) ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error) {
	if length < 0 || length > 255*sha256.Size {
		return nil, errorf(ErrConfig, "cannot export %d bytes", length)
	}
	return hkdf.Expand(sha256.New, p.secret[:], string(frame("pipe", label, string(context))), length)
}
