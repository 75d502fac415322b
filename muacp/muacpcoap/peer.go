package muacpcoap

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp"
)

// peer is what an endpoint keeps about a name that has an address or keys.
// Endpoint.mu guards the fields that change.
type peer struct {
	name  string
	slots chan struct{} // holds one value for each unacknowledged request

	addr   netip.AddrPort
	pinned bool   // addr is from the application
	tag    uint32 // the last Request-Tag

	heard    time.Duration // when the last authentic message came
	misses   int           // transmissions since then that got no answer
	watching bool          // a request that wants no reply is being followed up

	handshake *handshake    // in which we are the initiator
	holdoff   time.Duration // until then, keys are not replaced unasked
}

// peer finds or makes an entry. It needs e.mu.
func (e *Endpoint) peer(name string) *peer {
	p := e.peers[name]
	if p == nil {
		p = &peer{name: name, slots: make(chan struct{}, e.cfg.Limits.InFlight), tag: rand.Uint32()}
		e.peers[name] = p
	}
	return p
}

// heardFrom records an authentic request. It needs e.mu.
func (e *Endpoint) heardFrom(name string, from netip.AddrPort, now time.Duration) {
	p := e.peer(name)
	if p.heard, p.misses = now, 0; !p.pinned {
		p.addr = from
	}
}

// reachable returns the entry of a peer with an address. It needs e.mu.
func (e *Endpoint) reachable(name string) (*peer, error) {
	p := e.peers[name]
	switch {
	case e.closed:
		return nil, errClosed()
	case !e.started:
		return nil, errorf(muacp.ErrConfig, "give the endpoint to a muacp.Agent first")
	case p == nil || !p.addr.IsValid():
		return nil, errorf(muacp.ErrUnreachable, "no address for %q; add it to Config.Addresses", name)
	}
	return p, nil
}

// SetAddress says where a peer is, as [Config.Addresses] does.
func (e *Endpoint) SetAddress(peer string, addr netip.AddrPort) error {
	addr = unmap(addr)
	if ip := addr.Addr(); peer == "" || !ip.IsValid() || ip.IsUnspecified() || ip.IsMulticast() || addr.Port() == 0 {
		return errorf(muacp.ErrConfig, "give peer %q a name and the address and port of one host, not %v", peer, addr)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.peer(peer)
	p.addr, p.pinned = addr, true
	return nil
}

// RemovePeer stops trusting a peer at once: it removes its EDHOC credential,
// retires its keys and forgets its address. If the store fails, the keys stop
// working in this process, and the call should be repeated.
func (e *Endpoint) RemovePeer(ctx context.Context, peer string) error {
	e.installing.Lock()
	defer e.installing.Unlock()
	if e.cfg.EDHOC != nil {
		e.cfg.EDHOC.RemovePeer(peer)
	}
	err := e.cfg.Keys.Remove(ctx, peer)
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.peers, peer)
	return keyError(err)
}

// forgetKeyless drops the learnt addresses of peers that have left the keyring.
func (e *Endpoint) forgetKeyless() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for name, p := range e.peers {
		if !p.pinned && p.handshake == nil && e.cfg.Keys.Context(name) == nil {
			delete(e.peers, name)
		}
	}
}
