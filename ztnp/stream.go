package ztnp

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
)

const (
	// maxMessages is more than any negotiation needs, so a peer cannot keep one going.
	maxMessages = 8
	// runTimeout bounds a Run whose context has no deadline.
	runTimeout = 30 * time.Second
)

// Run negotiates over a stream. Each message is its length, as 4 big-endian bytes,
// and then its JSON. Run reads nothing past the last message, so the stream can go
// on to carry requests. After an error, close it.
//
// Run gives up when ctx ends, or after 30 seconds if ctx has no deadline. To
// interrupt a read or write it needs a stream with SetDeadline, such as a net.Conn.
func (n *Negotiation) Run(ctx context.Context, stream io.ReadWriter) (err error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, runTimeout)
		defer cancel()
	}
	stop := func() bool { return true }
	if conn, ok := stream.(interface{ SetDeadline(time.Time) error }); ok {
		stop = context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
	}
	err = n.exchange(ctx, stream)
	if !stop() {
		err = unavailable("the negotiation", context.Cause(ctx))
	}
	if err != nil && !errors.Is(err, ErrClosed) {
		n.state = stateFailed
	}
	return err
}

func (n *Negotiation) exchange(ctx context.Context, stream io.ReadWriter) error {
	if n.state != stateStart {
		return errorf(ErrClosed, "the negotiation has already begun")
	}
	for i := range maxMessages {
		var in Message
		if !n.caller || i > 0 {
			if e := readMessage(stream, &in); e != nil {
				return e
			}
		}
		out, err := n.Step(ctx, in)
		if out.Type != "" {
			if werr := writeMessage(stream, out); err == nil && werr != nil {
				return unavailable("writing to the peer", werr)
			}
		}
		if err != nil || n.Done() {
			return err
		}
	}
	return errorf(ErrMalformed, "the negotiation did not end within %d messages", maxMessages)
}

func readMessage(r io.Reader, m *Message) *Error {
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return unavailable("reading from the peer", err)
	}
	size := int64(binary.BigEndian.Uint32(head[:]))
	if size > MaxMessageSize {
		return errorf(ErrMalformed, "the message is %d bytes long, and the limit is %d", size, MaxMessageSize)
	}
	data, err := io.ReadAll(io.LimitReader(r, size)) // grows only as the bytes arrive
	if err == nil && int64(len(data)) < size {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return unavailable("reading from the peer", err)
	}
	if err := strictjson.Unmarshal(data, m); err != nil {
		return malformed(ErrMalformed, "message", err)
	}
	if m.Type == "" {
		return unexpected(*m)
	}
	return nil
}

func writeMessage(w io.Writer, m Message) error {
	data, err := strictjson.Marshal(m)
	if err == nil {
		_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...))
	}
	return err
}
