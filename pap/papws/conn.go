package papws

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

const (
	// closeWait is how long a peer has to answer a close frame, or to take the
	// rest of a message whose sender gave up.
	closeWait = time.Second
	// pingEvery keeps a silent conversation open through proxies, which
	// commonly drop a connection that is idle for a minute.
	pingEvery = 25 * time.Second
)

// A conn is a [pap.Conn]. It reads in a goroutine of its own, because a
// WebSocket read that is cancelled takes the connection with it, and because
// pings and binary messages must be seen while an action runs.
type conn struct {
	ws       *websocket.Conn
	incoming chan *pap.Envelope
	cutOff   context.CancelFunc // drops the connection under the reader
	running  sync.WaitGroup

	once  sync.Once
	ended chan struct{}
	cause error // set before ended closes
}

func newConn(ws *websocket.Conn) *conn {
	ws.SetReadLimit(pap.MaxMessageSize)
	ctx, cancel := context.WithCancel(context.Background())
	c := &conn{ws: ws, incoming: make(chan *pap.Envelope), cutOff: cancel, ended: make(chan struct{})}
	c.running.Go(func() { c.read(ctx) })
	c.running.Go(func() { c.ping(ctx) })
	return c
}

func (*conn) Binding() pap.Binding { return pap.BindingDuplex }

// read goes on after the end, discarding, until the peer answers or is cut off.
func (c *conn) read(ctx context.Context) {
	for {
		typ, r, err := c.ws.Reader(ctx)
		if err == nil && typ != websocket.MessageText {
			c.end(websocket.StatusUnsupportedData, fault.New(pap.ErrMalformed, "14.7.3", "binary frames are not allowed"))
		}
		var data []byte
		if err == nil {
			data, err = io.ReadAll(r)
		}
		if err != nil {
			c.end(0, readError(err))
			return
		}
		if c.isEnded() {
			continue
		}
		e, err := pap.ParseEnvelope(data)
		if err != nil {
			c.end(websocket.StatusInvalidFramePayloadData, err)
			continue
		}
		select {
		case c.incoming <- e:
		case <-c.ended:
		}
	}
}

// ping demands no pong: a peer that is busy with an envelope is not reading.
func (c *conn) ping(ctx context.Context) {
	ticker := time.NewTicker(pingEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			wait, cancel := context.WithTimeout(ctx, pingEvery)
			_ = c.ws.Ping(wait) // a broken connection fails the reader
			cancel()
		case <-c.ended:
			return
		}
	}
}

// handshakeError shortens err, in which the library quotes the peer's headers whole.
func handshakeError(err error) error {
	return fault.New(pap.ErrTransport, "14.7.1", "%.300s", err)
}

func readError(err error) error {
	if closed, ok := errors.AsType[websocket.CloseError](err); ok {
		return fault.New(pap.ErrTransport, "", "the peer closed the connection with status %d %.125q", int(closed.Code), closed.Reason)
	}
	if errors.Is(err, websocket.ErrMessageTooBig) {
		return fault.New(pap.ErrLimit, "", "a message is over the limit of %d bytes", pap.MaxMessageSize)
	}
	return fault.Wrap(pap.ErrTransport, "reading from the WebSocket", err)
}

func (c *conn) isEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

// end starts to close, once. With a status of zero it sends no close frame.
func (c *conn) end(status websocket.StatusCode, cause error) {
	c.once.Do(func() {
		c.cause = cause
		close(c.ended)
		c.running.Go(func() {
			defer c.cutOff()
			if status == 0 {
				_ = c.ws.CloseNow()
				return
			}
			defer time.AfterFunc(closeWait, c.cutOff).Stop()
			_ = c.ws.Close(status, string(pap.ErrorMessage(cause).Code)) // the connection is gone either way
		})
	})
}

func (c *conn) Send(ctx context.Context, e *pap.Envelope) error {
	data, err := e.MarshalJSON()
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	if !c.isEnded() {
		if err = c.write(ctx, data); err == nil {
			return nil
		}
		c.end(0, fault.Wrap(pap.ErrTransport, "writing to the WebSocket", err))
	}
	return c.cause
}

// write outlasts ctx by up to closeWait. Cancelling a WebSocket write drops the
// connection, even when the peer already has the whole message.
func (c *conn) write(ctx context.Context, data []byte) error {
	written := make(chan struct{})
	defer close(written)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-written:
		case <-time.After(closeWait):
			c.end(0, fault.Wrap(pap.ErrTransport, "writing to the WebSocket", ctx.Err()))
		}
	})()
	return c.ws.Write(context.Background(), websocket.MessageText, data)
}

func (c *conn) Receive(ctx context.Context) (*pap.Envelope, error) {
	select {
	case e := <-c.incoming:
		return e, nil
	case <-c.ended:
		return nil, c.cause
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *conn) Close() error {
	c.end(websocket.StatusNormalClosure, fault.New(pap.ErrClosed, "", "the connection is closed"))
	c.running.Wait()
	return nil
}
