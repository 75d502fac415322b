package market

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/pap"
)

// A Store holds a registry's advertisements. It is safe for concurrent use,
// each call is atomic, and a call that fails changes nothing. Replicas of one
// registry share one.
type Store interface {
	// PutListing gives l a Seq above all earlier ones, stores it and reports
	// true. A Seq must not become visible after a higher one has. It returns
	// [pap.ErrLimit] if the store holds q.Total listings, or l.Operator has
	// q.PerOperator.
	//
	// A hash that was seen before, even if since removed, changes nothing and
	// reports false, whatever the quota. But with replace, a stored listing takes
	// l.Data and keeps its Seq, which reports false, and a removed one counts as new.
	PutListing(ctx context.Context, l Listing, q Quota, replace bool) (bool, error)
	// RemoveListing removes a listing and frees its quota; its hash stays seen.
	// It reports whether there was one.
	RemoveListing(ctx context.Context, hash string) (bool, error)
	// Listings returns the first f.Limit listings that f matches, by rising Seq.
	// Only Seq, Hash and Data need be set. The caller does not change them.
	Listings(ctx context.Context, f Filter) ([]Listing, error)
}

// A Listing is a verified advertisement as a [Store] keeps it. Its lists are
// sorted and have no repeats, and compare byte for byte.
type Listing struct {
	Seq      int64 // the store's insertion order, from 1
	Hash     string
	Operator pap.DID
	Actions  []string
	Objects  []string
	Requires []string
	Data     []byte // JSON, up to 8 KiB
}

// A Quota bounds the listings in a [Store]. Both are positive.
type Quota struct{ Total, PerOperator int }

// A Filter selects listings.
type Filter struct {
	Action string // must be in Actions
	Object string // must be in Objects, unless it is empty
	// If Satisfiable is set, all of Requires must be in Available, which is sorted.
	Satisfiable bool
	Available   []string
	After       int64 // Seq must be greater
	Limit       int   // positive
}

// A PeerStore holds a federation's peers, and the ledger of vouches spent. It
// is safe for concurrent use, each call is atomic, and a call that fails changes
// nothing. Times are whole microseconds. Peers of [PeerCandidate] status and all
// the others are counted apart, so that gossip cannot crowd out members.
type PeerStore interface {
	// Peer returns the peer with a DID, and whether there is one.
	Peer(ctx context.Context, did pap.DID) (Peer, bool, error)
	// Peers returns every peer, in byte order of their DIDs.
	Peers(ctx context.Context) ([]Peer, error)
	// PutPeer stores p, in place of any peer with its DID. It is the operator's
	// own act, and has no limit.
	PutPeer(ctx context.Context, p Peer) error
	// AddCandidate drops the candidates whose Since is before stale, and then
	// stores the candidate p and reports true, unless a peer has its DID. It
	// returns [pap.ErrLimit] if limit candidates remain.
	AddCandidate(ctx context.Context, p Peer, limit int, stale time.Time) (bool, error)
	// AdmitPeer stores p, in place of a candidate with its DID, and enters each
	// of p.Vouches in the ledger under its voucher, at p.Since. In this order, it
	// returns [ErrPeerExists] if any other peer has the DID, [pap.ErrLimit] if
	// there are limit peers besides candidates, and [ErrVouchBudget] if a voucher
	// has budget entries later than since. Entries outlast the peers they name.
	AdmitPeer(ctx context.Context, p Peer, limit, budget int, since time.Time) error
	// MarkSynced sets a peer's LastSync, if there is such a peer.
	MarkSynced(ctx context.Context, did pap.DID, at time.Time) error
	// RemovePeer removes a peer, and reports whether there was one.
	RemovePeer(ctx context.Context, did pap.DID) (bool, error)
}
