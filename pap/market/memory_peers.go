package market

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap"
)

// Peer implements [PeerStore].
func (s *MemoryStore) Peer(_ context.Context, did pap.DID) (Peer, bool, error) {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	p, ok := s.peers[did]
	return p.clone(), ok, nil
}

// Peers implements [PeerStore].
func (s *MemoryStore) Peers(context.Context) ([]Peer, error) {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	peers := make([]Peer, 0, len(s.peers))
	for _, p := range s.peers {
		peers = append(peers, p.clone())
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.DID, b.DID) })
	return peers, nil
}

// PutPeer implements [PeerStore].
func (s *MemoryStore) PutPeer(_ context.Context, p Peer) error {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	s.peers[p.DID] = p.clone()
	return nil
}

// AddCandidate implements [PeerStore].
func (s *MemoryStore) AddCandidate(_ context.Context, p Peer, limit int, stale time.Time) (bool, error) {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	var dropped []pap.DID
	known, live := false, 0
	for did, other := range s.peers {
		if other.Status == PeerCandidate && other.Since.Before(stale) {
			dropped = append(dropped, did)
			continue
		}
		known = known || did == p.DID
		if other.Status == PeerCandidate {
			live++
		}
	}
	if !known && live >= limit {
		return false, pap.ErrLimit
	}
	for _, did := range dropped {
		delete(s.peers, did)
	}
	if !known {
		s.peers[p.DID] = p.clone()
	}
	return !known, nil
}

// AdmitPeer implements [PeerStore].
func (s *MemoryStore) AdmitPeer(_ context.Context, p Peer, limit, budget int, since time.Time) error {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	if old, ok := s.peers[p.DID]; ok && old.Status != PeerCandidate {
		return ErrPeerExists
	}
	members := 0
	for _, other := range s.peers {
		if other.Status != PeerCandidate {
			members++
		}
	}
	if members >= limit {
		return pap.ErrLimit
	}
	recent := func(voucher pap.DID) []time.Time {
		return slices.DeleteFunc(slices.Clone(s.ledger[voucher]), func(at time.Time) bool { return !at.After(since) })
	}
	if slices.ContainsFunc(p.Vouches, func(v Vouch) bool { return len(recent(v.Voucher)) >= budget }) {
		return ErrVouchBudget
	}
	for _, v := range p.Vouches {
		s.ledger[v.Voucher] = append(recent(v.Voucher), p.Since)
	}
	s.peers[p.DID] = p.clone()
	return nil
}

// MarkSynced implements [PeerStore].
func (s *MemoryStore) MarkSynced(_ context.Context, did pap.DID, at time.Time) error {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	if p, ok := s.peers[did]; ok {
		p.LastSync = at
		s.peers[did] = p
	}
	return nil
}

// RemovePeer implements [PeerStore].
func (s *MemoryStore) RemovePeer(_ context.Context, did pap.DID) (bool, error) {
	s.peerMu.Lock()
	defer s.peerMu.Unlock()
	_, ok := s.peers[did]
	delete(s.peers, did)
	return ok, nil
}
