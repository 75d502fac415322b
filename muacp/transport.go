package muacp

import (
	"context"
	"time"
)

// Transport carries encoded messages between named peers, and authenticates
// them. Package muacpcoap has the mandatory one, and [Pipe] one for tests. It
// must be safe for concurrent use.
type Transport interface {
	// Start begins delivering to r. It is called once, before anything is sent.
	Start(r Receiver) error

	// RoundTrip delivers one message at most once, and appends the peer's
	// reply, which may be empty, to dst. If none comes it returns ErrTimeout,
	// and if the reply is larger than Receiver.MaxMessage, ErrResourceExhausted.
	// It keeps neither buffer.
	RoundTrip(ctx context.Context, dst []byte, out Outbound) ([]byte, error)

	// Discover returns the peer's Receiver.Capabilities, or nil if it publishes
	// none. wait is as in Outbound.
	Discover(ctx context.Context, peer string, wait time.Duration) ([]byte, error)

	// Close makes the calls above return ErrClosed. Once it has returned,
	// nothing is delivered.
	Close() error
}

// Receiver is the side of an agent that its [Transport] sees.
type Receiver struct {
	// Deliver hands over one message. It does not block, and may be called
	// from several goroutines.
	Deliver func(Inbound)
	// Capabilities is the document to serve at /.well-known/muacp.
	Capabilities []byte
	// MaxMessage is the size of the largest message worth reassembling.
	MaxMessage int
}

// Outbound is a message for a [Transport] to send.
type Outbound struct {
	Peer    string
	Message []byte
	// Confirm asks for retransmission until the peer acknowledges.
	Confirm bool
	// Plain asks for no protection. It is set only for a PING.
	Plain bool
	// Wait is how long to wait for the reply after sending or, with Confirm,
	// after the acknowledgement. Zero means that no reply is wanted.
	Wait time.Duration
}

// Inbound is a message that a [Transport] has received.
type Inbound struct {
	// Peer is the authenticated sender, or empty for an unprotected message.
	Peer string
	// Message is valid until Deliver returns or a method of Replier is called.
	Message []byte
	// Truncated says that Message is the start of one that there is no room for.
	Truncated bool
	Replier   Replier
}

// Replier ends the exchange of one [Inbound]. Exactly one of its methods is
// called, once, from any goroutine, possibly before Deliver returns.
type Replier interface {
	// Reply sends msg, and does not keep it. An empty one only acknowledges.
	Reply(msg []byte)
	// Drop sends nothing.
	Drop()
}
