package npampnet

import (
	"context"
	"net"
	"slices"
	"sync"

	"github.com/quic-go/quic-go"

	"github.com/agentproto/agentproto/internal/addrfilter"
	"github.com/agentproto/agentproto/npamp"
)

var errEvicted = &npamp.Error{Code: npamp.ErrLimit, Detail: "too many handshakes are in progress"}

// pending is a bounded list of handshakes in progress, oldest first.
type pending struct {
	limit int

	mu       sync.Mutex
	list     []*attempt
	bySource map[string]int
}

type attempt struct {
	source string
	cancel context.CancelCauseFunc
}

func (p *pending) add(remote net.Addr, cancel context.CancelCauseFunc) *attempt {
	a := &attempt{addrfilter.Source(remote.String()), cancel}
	if p.bySource == nil {
		p.bySource = make(map[string]int)
	}
	p.list = append(p.list, a)
	p.bySource[a.source]++
	return a
}

func (p *pending) remove(a *attempt) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.removeLocked(a)
}

func (p *pending) removeLocked(a *attempt) {
	if i := slices.Index(p.list, a); i >= 0 {
		p.list = slices.Delete(p.list, i, i+1)
		if p.bySource[a.source]--; p.bySource[a.source] == 0 {
			delete(p.bySource, a.source)
		}
	}
}

// admit always finds room, so peers that stall cannot shut others out.
func (p *pending) admit(remote net.Addr, cancel context.CancelCauseFunc) *attempt {
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.add(remote, cancel)
	if len(p.list) > p.limit {
		victim := slices.MaxFunc(p.list, func(a, b *attempt) int { return p.bySource[a.source] - p.bySource[b.source] })
		victim.cancel(errEvicted)
		p.removeLocked(victim)
	}
	return a
}

// busy asks QUIC to check a client's address before spending anything on it.
func (p *pending) busy(net.Addr) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.list) > p.limit/8
}

type attemptKey struct{}

// admitQUIC counts a connection during QUIC's own handshake, which cannot be
// evicted. So it refuses, and keeps half of the room from any one address.
func (p *pending) admitQUIC(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.add(client.RemoteAddr, nil)
	if len(p.list) > p.limit || p.bySource[a.source] > (p.limit+1)/2 {
		p.removeLocked(a)
		return nil, errEvicted
	}
	stop := context.AfterFunc(ctx, func() { p.remove(a) })
	return context.WithValue(ctx, attemptKey{}, func() { stop(); p.remove(a) }), nil
}

// acceptedQUIC ends the count of admitQUIC.
func acceptedQUIC(conn *quic.Conn) {
	if done, ok := conn.Context().Value(attemptKey{}).(func()); ok {
		done()
	}
}
