package ztnp

import (
	"errors"
	"strings"
)

const (
	exporterLabel  = "EXPORTER-ZTNP-permit-binding" // section 8.2
	exporterLength = 32
	methodExporter = "tls-exporter"
	methodNone     = "none"
)

// Exporter is a connection that derives secrets shared by its two ends alone
// (RFC 8446 section 7.5). A *tls.ConnectionState is one.
type Exporter interface {
	ExportKeyingMaterial(label string, context []byte, length int) ([]byte, error)
}

// Channel is the connection that a negotiation and its Permits are bound to
// (section 8.2). The zero Channel is refused everywhere, with ErrNoChannel.
type Channel struct {
	binding channelBinding
}

// channelBinding is a Permit's ch_binding.
type channelBinding struct {
	Method    string `json:"method"`
	Label     string `json:"label,omitempty"`
	Hash      string `json:"context_hash,omitempty"`
	Rationale string `json:"rationale,omitempty"`
	Session   string `json:"session_id,omitempty"`
}

// NewChannel derives the binding of an established connection. crypto/tls
// exports under TLS 1.3, or 1.2 with the extended master secret; otherwise the
// error matches ErrNoChannel.
func NewChannel(conn Exporter) (Channel, error) {
	secret, err := export(conn)
	if err != nil || len(secret) != exporterLength {
		return Channel{}, &Error{Code: ErrNoChannel, Detail: "the connection exports no keying material", Err: err}
	}
	return Channel{channelBinding{Method: methodExporter, Label: exporterLabel, Hash: digest(string(secret))}}, nil
}

// export survives a nil conn, and a tls.ConnectionState that no handshake filled
// in, such as httptest.NewRequest's. Its method panics, and nothing else tells.
func export(conn Exporter) (secret []byte, err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("it is nil, or has had no handshake")
		}
	}()
	return conn.ExportKeyingMaterial(exporterLabel, []byte{}, exporterLength)
}

// InsecureNoChannel opts out of channel binding for one session on a transport
// that has no keying material, such as a pipe to a child process. Nothing then
// stops a party in the middle from relaying the negotiation.
//
// Its Permits declare the method "none" with rationale, which must not be empty.
// They are valid only with the Channel value returned, and always require proof
// of possession.
func InsecureNoChannel(rationale string) Channel {
	return Channel{channelBinding{Method: methodNone, Rationale: rationale, Session: newID("")}}
}

// String returns "tls-exporter:" and the context_hash, or "none". It is not secret.
func (c Channel) String() string {
	if c.binding.Method == methodExporter {
		return methodExporter + ":" + c.binding.Hash
	}
	return c.binding.Method
}

func (c Channel) unbound() bool { return c.binding.Method == methodNone }

func (c Channel) check() *Error {
	switch {
	case c.binding.Method == "":
		return errorf(ErrNoChannel, "the connection has no channel binding")
	case c.unbound() && strings.TrimSpace(c.binding.Rationale) == "":
		return errorf(ErrConfig, "give InsecureNoChannel a rationale")
	}
	return nil
}

// contextPrefix marks a ctx that names a channel.
const contextPrefix = "ztnp:"

// context returns the ctx of a challenge on c. Naming the channel stops a relay.
// Naming who presents, as ModeCaller or ModeResource, stops a peer from having us
// answer our own challenge.
func (c Channel) context(presenter Mode) string {
	return contextPrefix + string(presenter) + ":" + c.String()
}

// admits checks the ch_binding of a Permit that the peer issued on c.
func (c Channel) admits(b channelBinding) *Error {
	switch {
	case b.Method != c.binding.Method:
		return errorf(ErrChannelMismatch, "ch_binding.method is %.32q on a channel of method %q", b.Method, c.binding.Method)
	case c.unbound() && b.Rationale == "":
		return errorf(ErrChannelMismatch, "ch_binding has the method none and no rationale")
	case !c.unbound() && (b.Label != exporterLabel || unpad(b.Hash) != c.binding.Hash):
		return errorf(ErrChannelMismatch, "the Permit is bound to another connection")
	}
	return nil
}
