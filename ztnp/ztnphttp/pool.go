package ztnphttp

import (
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/ztnp"
)

// http.Transport picks a connection after it has been given the request, too late
// to choose the Permit. So the Transport keeps its own pool of http.ClientConns.

// A pool holds the connections to one target.
type pool struct {
	// Guarded by Transport.mu.
	conns    []*conn
	dialing  int
	waiting  int
	epoch    int  // counts the times that the server has disowned its Permits
	parallel bool // the last dial failed or gave HTTP/1.1, so nobody gains by waiting for the next

	// changed, if set, is closed when a waiter should look again. It needs no lock,
	// because a connection's state hook can run inside any of its methods.
	changed atomic.Pointer[chan struct{}]
}

func (p *pool) wake() {
	if ch := p.changed.Swap(nil); ch != nil {
		close(*ch)
	}
}

func (p *pool) watch() <-chan struct{} {
	for {
		if ch := p.changed.Load(); ch != nil {
			return *ch
		}
		p.changed.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

type conn struct {
	*http.ClientConn
	to          target
	pool        *pool
	channel     ztnp.Channel
	multiplexed bool
	idle        *time.Timer
	retired     atomic.Bool // it takes no new request, and closes after its last

	// Guarded by Transport.mu.
	session     *ztnp.Negotiation // nil until one has succeeded
	epoch       int               // the pool's, when that began
	negotiating bool              // one goroutine has it to itself
}

// acquire returns a connection with one request reserved, and its negotiation.
func (t *Transport) acquire(ctx context.Context, s *sending) (*conn, *ztnp.Negotiation, error) {
	p, c, n, err := t.await(ctx, s.to)
	s.dialed = c == nil
	if err != nil || n != nil {
		return c, n, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.closing, cancel)()
	if s.dialed {
		c, err = t.dial(ctx, s.to, p)
	}
	if err == nil {
		n, err = t.negotiate(ctx, c, s)
		t.settle(c, n, err == nil)
	}
	if err != nil && t.closing.Err() != nil {
		err = errClosed()
	}
	return c, n, err
}

// await waits for one of three things: a connection that is ready, with its
// negotiation; one to negotiate on, without; or, with neither, the turn to dial.
func (t *Transport) await(ctx context.Context, to target) (*pool, *conn, *ztnp.Negotiation, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.pools[to]
	if p == nil {
		p = new(pool)
		t.pools[to] = p
	}
	defer t.dropIfEmpty(to, p)
	var changed <-chan struct{}
	for {
		switch {
		case t.closing.Err() != nil:
			return nil, nil, nil, errClosed()
		case ctx.Err() != nil:
			return nil, nil, nil, context.Cause(ctx)
		}
		c, soon := p.reserve()
		switch {
		case c != nil && c.session != nil && c.epoch == p.epoch && c.session.Fresh():
			return p, c, c.session, nil
		case c != nil:
			c.session, c.epoch, c.negotiating = nil, p.epoch, true
			return p, c, nil, nil
		case !soon && (t.maxConns <= 0 || len(p.conns)+p.dialing < t.maxConns):
			p.dialing++
			return p, nil, nil, nil
		}
		if changed != nil { // else look once more, now watching, so that no change is missed
			p.waiting++
			t.mu.Unlock()
			select {
			case <-changed:
			case <-ctx.Done():
			case <-t.closing.Done():
			}
			t.mu.Lock()
			p.waiting--
		}
		changed = p.watch()
	}
}

// reserve takes a place on a connection, or reports whether one will soon have room.
func (p *pool) reserve() (_ *conn, soon bool) {
	for _, c := range p.conns {
		switch {
		case c.retired.Load():
		case c.negotiating:
			soon = soon || c.multiplexed
		case c.Available() > 0 && c.Reserve() == nil:
			return c, false
		}
	}
	return nil, soon || p.dialing > 0 && !p.parallel
}

// admit ends a dial. c is nil if that failed; otherwise it is the dialer's to negotiate on.
func (t *Transport) admit(to target, p *pool, c *conn) {
	if c != nil {
		idleTime := t.base.IdleConnTimeout
		c.idle = time.AfterFunc(idleTime, func() { t.closeIfIdle(c) })
		c.SetStateHook(func(*http.ClientConn) {
			if c.InFlight() == 0 || c.Err() != nil {
				if c.retired.Load() || c.Err() != nil {
					c.idle.Reset(0)
				} else {
					c.idle.Reset(idleTime)
				}
			}
			p.wake()
		})
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	p.dialing--
	p.parallel = c == nil || !c.multiplexed
	if c != nil {
		p.conns, c.epoch = append(p.conns, c), p.epoch
	}
	t.dropIfEmpty(to, p)
	p.wake()
}

// settle ends a negotiation. After a failure, c only finishes what it carries.
func (t *Transport) settle(c *conn, n *ztnp.Negotiation, ok bool) {
	t.mu.Lock()
	c.session, c.negotiating = n, false
	if !ok {
		c.retired.Store(true)
	}
	t.mu.Unlock()
	if !ok || c.Err() != nil {
		t.closeIfIdle(c)
	}
	c.pool.wake()
}

// forget makes every connection in c's pool negotiate again, unless that was ordered
// since n. Whatever ended one Permit early, such as a step of the server's clock,
// has ended the others, and a request must not spend its attempts on them.
func (t *Transport) forget(c *conn, n *ztnp.Negotiation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.session == n && c.epoch == c.pool.epoch {
		c.pool.epoch++
	}
}

func (t *Transport) closeIfIdle(c *conn) {
	t.mu.Lock()
	idle := !c.negotiating && (c.InFlight() == 0 || c.Err() != nil)
	if idle {
		c.retired.Store(true)
	}
	t.mu.Unlock()
	if idle {
		t.remove(c)
	}
}

func (t *Transport) remove(c *conn) {
	c.SetStateHook(nil)
	c.idle.Stop()
	t.mu.Lock()
	c.pool.conns = slices.DeleteFunc(c.pool.conns, func(other *conn) bool { return other == c })
	t.dropIfEmpty(c.to, c.pool)
	t.mu.Unlock()
	_ = c.Close() // it may be closed already
	c.pool.wake()
}

// dropIfEmpty needs t.mu.
func (t *Transport) dropIfEmpty(to target, p *pool) {
	if len(p.conns)+p.dialing+p.waiting == 0 && t.pools[to] == p {
		delete(t.pools, to)
	}
}

func (t *Transport) conns() (all []*conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.pools {
		all = append(all, p.conns...)
	}
	return all
}
