package npamp

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"time"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

func (e *Endpoint) establish(ctx context.Context, t Transport, role crypt.Direction) (*Association, error) {
	timeout := e.cfg.Limits.HandshakeTimeout
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, &Error{Code: ErrHandshakeTimeout, Err: context.DeadlineExceeded})
	defer cancel()
	stop := context.AfterFunc(ctx, func() { t.Close() })

	frames := &frameReader{r: t}
	result, err := e.handshake(ctx, t, frames, role)
	if !stop() && (err == nil || errors.Is(err, ErrTransport)) {
		err = context.Cause(ctx)
	}
	if err != nil {
		if result != nil {
			result.Send.Wipe()
			result.Recv.Wipe()
		}
		frames.release()
		t.Close()
		e.emit(Event{Kind: EventHandshakeFailed, RemoteAddr: t.RemoteAddr(), Err: err})
		return nil, err
	}
	a := newAssociation(e, t, result)
	a.emit(EventEstablished, nil)
	a.start(frames)
	return a, nil
}

func (e *Endpoint) handshake(ctx context.Context, t Transport, frames *frameReader, role crypt.Direction) (*shake.Result, error) {
	protocol, err := e.secure(ctx, t)
	if err != nil {
		return nil, err
	}
	cfg, err := e.policy(ctx, role, protocol)
	if err != nil {
		return nil, err
	}
	var flight []byte
	m := shake.NewServer(cfg)
	if role == crypt.FromClient {
		if m, flight, err = shake.NewClient(cfg); err != nil {
			return nil, &Error{Code: ErrUnavailable, Err: err}
		}
	}
	defer m.Wipe()
	for heard := false; ; heard = true {
		if len(flight) > 0 {
			if _, err := t.Write(flight); err != nil {
				return m.Result(), typed(err)
			}
		}
		if m.Result() != nil {
			return m.Result(), nil
		}
		frame, err := readHandshakeFrame(frames)
		if err == nil {
			flight, err = m.Handle(frame)
		}
		if err != nil {
			return nil, refuse(t, m, err, role == crypt.FromClient && !heard)
		}
	}
}

// secure completes the transport's own handshake, and returns its ALPN name.
func (e *Endpoint) secure(ctx context.Context, t Transport) (string, error) {
	if h, ok := t.(interface{ HandshakeContext(context.Context) error }); ok {
		if err := h.HandshakeContext(ctx); err != nil {
			return "", &Error{Code: ErrTransport, Detail: "TLS handshake", Err: unexpectedEOF(err)}
		}
	}
	secured, ok := t.(tlsTransport)
	if !ok {
		return e.revisions[0].ALPN, nil
	}
	state := secured.ConnectionState()
	if state.Version < tls.VersionTLS13 {
		return "", errorf(ErrNegotiation, "the transport is older than TLS 1.3")
	}
	return state.NegotiatedProtocol, nil
}

func readHandshakeFrame(frames *frameReader) ([]byte, error) {
	h, err := frames.header()
	if err != nil {
		return nil, err
	}
	if h.Length > shake.MaxFrame {
		return nil, errorf(ErrTooLarge, "handshake frame of %d bytes", h.Length)
	}
	return frames.take(wire.HeaderSize + int(h.Length))
}

// refuse tells the peer why a handshake failed, if a key exists to seal that.
func refuse(t Transport, m *shake.Machine, cause error, unanswered bool) *Error {
	err := typed(cause)
	if signing, ok := errors.AsType[*shake.SignError](cause); ok {
		err = &Error{Code: ErrUnavailable, Detail: "signing failed", Err: signing.Err}
	}
	if err.Code == ErrTransport && unanswered {
		// A server that finds nothing in common has no key with which to say so.
		err.Detail = "the server hung up on our hello, as it does when no revision, profile or kind of key is in common"
	}
	if err.Remote || err.Code == ErrTransport {
		return err
	}
	if alert := m.Alert(err.alert()); alert != nil {
		defer time.AfterFunc(lingerTime, func() { t.Close() }).Stop()
		if _, werr := t.Write(alert); werr == nil {
			closeWrite(t)
			_, _ = io.CopyN(io.Discard, t, 1<<20) // hanging up first could destroy the alert
		}
	}
	return err
}
