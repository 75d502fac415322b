package muacpcoap

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const (
	// maxDatagram is the size that fits any path (RFC 7252, section 4.6).
	maxDatagram = 1152
	// maxChallenges is how often one request is repeated with a new Echo value.
	maxChallenges = 2
)

var errOversize = errors.New("the block does not fit a datagram once protected")

// call is a request to one peer, which may take several exchanges.
type call struct {
	peer    *peer
	addr    netip.AddrPort
	keys    *oscore.Context // nil if unprotected
	confirm bool
	wait    time.Duration

	method coap.Code
	path   string
	fields coap.Fields
}

// response is a response in the clear. It points into its exchange.
type response struct {
	code coap.Code
	coap.Fields
	payload []byte
}

func (r *response) isChallenge() bool { return r.code == coap.Unauthorized && len(r.Echo) > 0 }

// step sends one request, and repeats it if it is challenged (RFC 9175, section
// 2.3).
func (e *Endpoint) step(ctx context.Context, c *call, x *exchange, payload []byte) (response, error) {
	queueing := c.wait
	if c.confirm {
		queueing = e.cfg.Limits.transmitWait()
	}
	for challenges := 0; ; challenges++ {
		x.peer = c.peer
		if err := e.takeSlot(ctx, x, queueing); err != nil {
			return response{}, err
		}
		if err := e.send(ctx, c, x, payload); err != nil {
			x.freeSlot()
			return response{}, err
		}
		r, err := e.receive(ctx, c, x)
		if c.fields.Echo = nil; err != nil || !r.isChallenge() || challenges == maxChallenges {
			return r, err
		}
		c.fields.Echo = bytes.Clone(r.Echo)
	}
}

// send builds a request in x, enters it in the tables and transmits it.
func (e *Endpoint) send(ctx context.Context, c *call, x *exchange, payload []byte) (err error) {
	x.peer, x.addr, x.keys, x.confirm = c.peer, c.addr, c.keys, c.confirm
	var token [tokenSize]byte
	x.plain = coap.Build(x.plain[:0], coap.Header{Code: c.method, Token: token[:]}, c.path, &c.fields, payload)
	if c.keys == nil {
		x.wire = append(x.wire[:0], x.plain...)
	} else if err = e.checkTrust(c.keys); err != nil {
		return keyError(err)
	} else if x.wire, err = c.keys.ProtectRequest(ctx, x.wire[:0], x.plain, &x.binding); err != nil {
		return keyError(err)
	} else if len(x.wire) > maxDatagram {
		return errOversize
	}
	e.mu.Lock()
	err = e.enter(x, true)
	e.mu.Unlock()
	if err != nil {
		return err
	}
	if err = e.transmit(x); err != nil {
		e.abandon(x)
	}
	return err
}

// receive waits for the response to what send sent.
func (e *Endpoint) receive(ctx context.Context, c *call, x *exchange) (response, error) {
	sent := e.now()
	if err := e.await(ctx, x, c.wait); err != nil {
		if c.keys != nil && errors.Is(err, muacp.ErrTimeout) {
			e.mu.Lock()
			if c.peer.heard <= sent {
				c.peer.misses += x.transmissions
			}
			e.mu.Unlock()
		}
		return response{}, err
	}
	m, _ := coap.Parse(x.response) // it was parsed on arrival
	fields, ok := m.Options.Fields()
	if !ok {
		return response{}, errorf(muacp.ErrMalformed, "the response has a critical option that is not understood")
	}
	return response{m.Code, fields, m.Payload}, nil
}

// post sends a request that wants no reply. One at a time is followed up all the
// same: a peer that has restarted accepts nothing until its challenge is
// answered or its keys are replaced.
func (e *Endpoint) post(ctx context.Context, c call, payload []byte) error {
	x := e.newExchange()
	if err := e.send(ctx, &c, x, payload); err != nil {
		e.freeExchange(x)
		return err
	}
	e.mu.Lock()
	watch := !e.closed && !c.peer.watching
	if watch {
		c.peer.watching, c.wait = true, e.cfg.Limits.AckTimeout
		payload := bytes.Clone(payload)
		e.running.Go(func() { e.watch(&c, x, payload) })
	}
	e.mu.Unlock()
	if !watch {
		e.abandon(x)
		e.freeExchange(x)
	}
	return nil
}

// sendOnce sends a request whose loss does no harm, and keeps nothing of it.
func (e *Endpoint) sendOnce(ctx context.Context, c call, payload []byte) {
	x := e.newExchange()
	defer e.freeExchange(x)
	if c.confirm = false; e.send(ctx, &c, x, payload) == nil {
		e.abandon(x)
	}
}

func (e *Endpoint) watch(c *call, x *exchange, payload []byte) {
	defer e.freeExchange(x)
	if r, err := e.receive(e.life, c, x); err == nil && r.isChallenge() {
		c.fields.Echo = bytes.Clone(r.Echo)
		_, _ = e.step(e.life, c, x, payload) // nobody waits for the outcome
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	c.peer.watching = false
}

// keyError gives a failure of package oscore a code of package muacp.
func keyError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, oscore.ErrUnavailable):
		return &muacp.Error{Code: muacp.ErrUnavailable, Err: err}
	}
	return &muacp.Error{Code: muacp.ErrUnreachable, Err: err}
}
