package muacp

import (
	"crypto/rand"
	"encoding/binary"
	"time"

	"github.com/agentproto/agentproto/muacp/internal/fsm"
	"github.com/agentproto/agentproto/muacp/internal/pace"
	"github.com/agentproto/agentproto/muacp/internal/recent"
)

const (
	peerIdle      = 2 * recent.SeenFor
	sweepInterval = 30 * time.Second
)

// peer is what an agent keeps about another between conversations. Agent.mu
// guards it.
type peer struct {
	name  string
	used  time.Duration
	heard bool

	sequence uint16    // starts at random, as do the counters (section 3.2)
	counters [2]uint16 // of conversations; see newConversation
	serial   uint64    // requests sent that the peer will remember

	requests, pings, shaping pace.Bucket
	seen                     recent.Seen

	capabilities *Capabilities // nil until discovered
	discovered   time.Duration
}

// peer finds or makes a peer's entry. It needs a.mu.
func (a *Agent) peer(name string, now time.Duration) (*peer, error) {
	if a.closed {
		return nil, &Error{Code: ErrClosed}
	}
	p := a.peers[name]
	if p == nil {
		if len(a.peers) >= a.cfg.Limits.Peers {
			return nil, errorf(ErrResourceExhausted, "the table of %d peers is full", a.cfg.Limits.Peers)
		}
		var start [6]byte
		rand.Read(start[:])
		p = &peer{name: name, sequence: binary.BigEndian.Uint16(start[:])}
		p.counters = [2]uint16{binary.BigEndian.Uint16(start[2:]), binary.BigEndian.Uint16(start[4:])}
		a.peers[name] = p
	}
	p.used = now
	return p, nil
}

func (p *peer) nextSequence() uint16 {
	p.sequence++
	return p.sequence
}

// series numbers one end's messages in a subscription. They share a correlation
// ID, so if other traffic could wrap their sequence IDs, a new one might pass for
// an old one. Agent.mu guards it.
type series struct {
	last    uint16
	started bool
}

// next returns the sequence ID of a message to p. A nil s stands for a
// conversation of one request.
func (s *series) next(p *peer) uint16 {
	n := p.nextSequence()
	if s == nil {
		return n
	}
	if s.started {
		n = s.last + 1
	}
	s.last, s.started = n, true
	return n
}

// newConversation returns a correlation ID that is not in use with p, in a
// conversation of ours or a subscription of either side. It needs a.mu.
//
// Requests that p will remember have half of the IDs to themselves, so no amount
// of other traffic brings one round again while p would take it for a copy.
func (a *Agent) newConversation(p *peer, qos QoS) fsm.Key {
	half := uint16(min(qos, 1))
	for {
		p.counters[half]++
		key := fsm.Key{Peer: p.name, ID: uint64(a.ids.apply(p.counters[half]<<1 | half))}
		if a.asking.Get(key) == nil && a.probing.Get(key) == nil && a.observing.Get(key) == nil && a.subscribers.Get(key) == nil {
			return key
		}
	}
}

// permutation turns a counter into correlation IDs that look random (section
// 9.6) yet do not repeat until it does. Drawing each at random could hit a
// conversation that we have given up and the peer still serves.
type permutation [8][256]byte // the round functions of a Feistel network

func newPermutation() *permutation {
	p := new(permutation)
	for i := range p {
		rand.Read(p[i][:])
	}
	return p
}

func (p *permutation) apply(n uint16) uint16 {
	left, right := byte(n>>8), byte(n)
	for i := range p {
		left, right = right, left^p[i][right]
	}
	return uint16(left)<<8 | uint16(right)
}

// age lets p forget old requests. It needs a.mu.
func (a *Agent) age(p *peer, now time.Duration) {
	a.remembered -= p.seen.Len()
	p.seen.Age(now)
	a.remembered += p.seen.Len()
}

// sweep frees what idle peers hold.
func (a *Agent) sweep() {
	for a.sleep(a.life, sweepInterval) == nil {
		a.mu.Lock()
		now := a.now()
		for name, p := range a.peers {
			if a.age(p, now); now-p.used >= peerIdle && p.seen.Len() == 0 {
				delete(a.peers, name)
			}
		}
		a.mu.Unlock()
	}
}
