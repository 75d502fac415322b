package muacpcoap

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mrand "math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/muacp/edhoc"
	"github.com/agentproto/agentproto/muacp/internal/coap"
	"github.com/agentproto/agentproto/muacp/oscore"
)

const (
	// The Content-Formats of RFC 9528, section 10.9.
	formatEDHOC, formatEDHOCWithID = 64, 65

	// maxMisses is how many unanswered transmissions suggest that a peer has
	// lost its keys. It cannot say so: what fails OSCORE is dropped in silence.
	maxMisses = 3
	// maxCrossings bounds the repeats when both ends initiate at once.
	maxCrossings = 4
)

// handshake is a key exchange that we have started. Endpoint.mu guards waiters.
type handshake struct {
	done    chan struct{}
	err     error
	waiters int
	cancel  context.CancelFunc // called when the last waiter leaves
}

// route fills in where c goes and under which keys, which it agrees first if
// need be. It returns a Request-Tag that is not in use.
func (e *Endpoint) route(ctx context.Context, c *call, name string, plain bool) (tag uint32, err error) {
	keys := e.cfg.Keys.Context(name)
	if keys != nil && e.checkTrust(keys) != nil {
		keys = nil
	}
	renewable := e.cfg.EDHOC != nil && (keys == nil || keys.Negotiated()) && e.cfg.EDHOC.Peer(name) != nil
	e.mu.Lock()
	p, err := e.reachable(name)
	if err != nil {
		e.mu.Unlock()
		return 0, err
	}
	p.tag++
	c.peer, c.addr, tag = p, p.addr, p.tag
	var h *handshake
	switch {
	case plain || !renewable:
	case keys == nil, p.misses >= maxMisses && e.now() >= p.holdoff:
		h = e.join(p)
	case p.handshake == nil && time.Since(keys.Created()) >= e.cfg.Limits.KeyLifetime && e.now() >= p.holdoff:
		e.join(p) // the old keys serve meanwhile
	}
	e.mu.Unlock()

	if h != nil {
		if !c.confirm {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, c.wait)
			defer cancel()
		}
		if err := e.waitFor(ctx, p, h); err != nil {
			return 0, err
		}
		keys = e.cfg.Keys.Context(name)
	}
	if plain {
		return tag, nil
	}
	if c.keys = keys; keys == nil {
		return 0, errNoKeys(name)
	}
	return tag, nil
}

func errNoKeys(name string) error {
	return errorf(muacp.ErrUnreachable, "no keys for %q; add it to Config.Keys or Config.EDHOC", name)
}

// Rekey agrees new keys with a peer now. An endpoint does so by itself on first
// use, after [Limits.KeyLifetime], and when a peer has stopped answering. A
// fixed secret that the peer had is retired for good.
func (e *Endpoint) Rekey(ctx context.Context, peer string) error {
	if e.cfg.EDHOC == nil || e.cfg.EDHOC.Peer(peer) == nil {
		return errorf(muacp.ErrConfig, "add a credential for %q to Config.EDHOC", peer)
	}
	e.mu.Lock()
	p, err := e.reachable(peer)
	if err != nil {
		e.mu.Unlock()
		return err
	}
	h := e.join(p)
	e.mu.Unlock()
	return e.waitFor(ctx, p, h)
}

// join counts one more waiter for the handshake with p, which it starts if there
// is none. It needs e.mu, and an endpoint that is not closed.
func (e *Endpoint) join(p *peer) *handshake {
	if p.handshake == nil {
		ctx, cancel := context.WithCancel(e.life)
		h := &handshake{done: make(chan struct{}), cancel: cancel}
		c := call{peer: p, addr: p.addr, confirm: true, wait: e.cfg.Limits.patience(), method: coap.POST, path: pathEDHOC}
		p.handshake = h
		e.running.Go(func() {
			defer cancel()
			if h.err = e.agree(ctx, c); h.err != nil && ctx.Err() == nil {
				e.emit(Event{Kind: EventKeysFailed, Peer: p.name, Addr: c.addr, Err: h.err})
			}
			e.mu.Lock()
			defer e.mu.Unlock()
			if p.holdoff = e.now() + e.cfg.Limits.patience(); p.handshake == h {
				p.handshake = nil
			}
			close(h.done)
		})
	}
	p.handshake.waiters++
	return p.handshake
}

func (e *Endpoint) waitFor(ctx context.Context, p *peer, h *handshake) error {
	select {
	case <-h.done:
		return h.err
	case <-ctx.Done():
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	// The next caller starts afresh, rather than join one deep in its backoff.
	if h.waiters--; h.waiters == 0 && p.handshake == h {
		p.handshake = nil
		h.cancel()
	}
	return contextError(ctx)
}

// agree leaves both ends with the same current keys. If the peer's handshake
// ended during ours, they may have installed the two in opposite orders, so
// whichever end's random pause is shorter runs one more.
func (e *Endpoint) agree(ctx context.Context, c call) error {
	for crossings := 1; ; crossings++ {
		before, began := e.cfg.Keys.Context(c.peer.name), e.now()
		session, err := e.initiate(ctx, &c)
		if err != nil {
			return err
		}
		keys, replaced, err := e.install(session, c.addr)
		if err != nil || replaced == before || crossings == maxCrossings {
			return err
		}
		pause := min(8*(e.now()-began+time.Millisecond), e.cfg.Limits.AckTimeout)
		if !sleep(ctx, mrand.N(pause<<crossings)) || e.cfg.Keys.Context(c.peer.name) != keys {
			return nil
		}
	}
}

// initiate runs the forward flow of RFC 9528, appendix A.2.
func (e *Endpoint) initiate(ctx context.Context, c *call) (*edhoc.Session, error) {
	c.fields.Format = coap.FormatOf(formatEDHOCWithID)
	initiator, message1, err := e.cfg.EDHOC.Initiate(ctx, c.peer.name, e.newRecipientID(nil))
	if err != nil {
		return nil, handshakeError(c, err)
	}
	message2, err := e.postEDHOC(ctx, *c, append([]byte{muacpcose.True}, message1...))
	if err != nil {
		return nil, err
	}
	session, message3, err := initiator.Finish(message2)
	if err != nil {
		if id, ok := initiator.ResponderID(); ok {
			e.sendOnce(ctx, *c, append(muacpcose.AppendIdentifier(nil, id), edhoc.ErrorMessage(err)...)) // section 5.3.3
		}
		return nil, handshakeError(c, err)
	}
	// The responder changes keys on message_3, so from here only Close stops us.
	message4, err := e.postEDHOC(e.life, *c, append(muacpcose.AppendIdentifier(nil, session.OSCORE().SenderID), message3...))
	if err != nil {
		return nil, err
	}
	if len(message4) > 0 { // it is optional
		if err := session.VerifyMessage4(message4); err != nil {
			return nil, handshakeError(c, err)
		}
	}
	return session, nil
}

// postEDHOC returns the next EDHOC message, which may be an error message.
func (e *Endpoint) postEDHOC(ctx context.Context, c call, body []byte) ([]byte, error) {
	r, err := e.do(ctx, &c, nil, body, edhoc.MaxMessage)
	if err != nil || r.code.IsSuccess() || r.Format == coap.FormatOf(formatEDHOC) && len(r.payload) > 0 {
		return r.payload, err
	}
	return nil, handshakeError(&c, fmt.Errorf("CoAP code %v for /%s", r.code, pathEDHOC))
}

func handshakeError(c *call, err error) error {
	if errors.Is(err, muacp.ErrClosed) {
		return err
	}
	return &muacp.Error{Code: muacp.ErrUnreachable, Detail: fmt.Sprintf("no keys were agreed with %q", c.peer.name), Err: err}
}

// newRecipientID returns a connection identifier that no context has, and that
// someone who cannot see the traffic cannot guess.
func (e *Endpoint) newRecipientID(other []byte) []byte {
	for id := make([]byte, 4); ; {
		if rand.Read(id); !slices.Equal(id, other) && !e.cfg.Keys.HasRecipientID(id) {
			return id
		}
	}
}

// install makes a session's keys current, and returns them and those replaced.
func (e *Endpoint) install(s *edhoc.Session, addr netip.AddrPort) (keys, replaced *oscore.Context, err error) {
	name, proved := s.Peer(), s.Credential().Hash()
	e.installing.Lock()
	if !e.trusts(name, proved) { // removed or replaced meanwhile
		e.installing.Unlock()
		return nil, nil, errNoKeys(name)
	}
	replaced = e.cfg.Keys.Context(name)
	keys, err = e.cfg.Keys.Add(e.life, oscore.Entry{Peer: name, Material: s.OSCORE(), Negotiated: true, Credential: proved})
	e.installing.Unlock()
	if err != nil {
		return nil, nil, keyError(err)
	}
	e.mu.Lock()
	e.heardFrom(name, addr, e.now())
	e.mu.Unlock()
	e.emit(Event{Kind: EventKeysAgreed, Peer: name, Addr: addr})
	return keys, replaced, nil
}
