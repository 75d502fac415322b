package market

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/pap"
)

// A MemoryStore is a [Store] and a [PeerStore] that lasts as long as its
// process. The cost of a query follows its result, not the store's size.
type MemoryStore struct {
	mu         sync.RWMutex
	lastSeq    int64
	seen       map[string]*Listing // nil once removed
	total      int
	byOperator map[pap.DID]int
	all        shelves
	byRequires requirement

	peerMu sync.Mutex
	peers  map[pap.DID]Peer
	ledger map[pap.DID][]time.Time
}

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore {
	return &MemoryStore{
		seen: map[string]*Listing{}, byOperator: map[pap.DID]int{},
		peers: map[pap.DID]Peer{}, ledger: map[pap.DID][]time.Time{},
	}
}

// PutListing implements [Store].
func (s *MemoryStore) PutListing(_ context.Context, l Listing, q Quota, replace bool) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch old, seen := s.seen[l.Hash]; {
	case seen && !replace:
		return false, nil
	case old != nil:
		old.Data = slices.Clone(l.Data)
		return false, nil
	case s.total >= q.Total || s.byOperator[l.Operator] >= q.PerOperator:
		return false, pap.ErrLimit
	}
	s.lastSeq++
	l.Seq, l.Data = s.lastSeq, slices.Clone(l.Data)
	l.Actions, l.Objects, l.Requires = slices.Clone(l.Actions), slices.Clone(l.Objects), slices.Clone(l.Requires)
	s.seen[l.Hash] = &l
	s.total++
	s.byOperator[l.Operator]++
	s.all.add(&l)
	s.byRequires.add(&l)
	return true, nil
}

// RemoveListing implements [Store].
func (s *MemoryStore) RemoveListing(_ context.Context, hash string) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.seen[hash]
	if l == nil {
		return false, nil
	}
	s.seen[hash] = nil
	s.total--
	if s.byOperator[l.Operator]--; s.byOperator[l.Operator] == 0 {
		delete(s.byOperator, l.Operator)
	}
	s.all.remove(l)
	s.byRequires.remove(l, l.Requires)
	return true, nil
}

// Listings implements [Store].
func (s *MemoryStore) Listings(_ context.Context, f Filter) ([]Listing, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var runs byFirstSeq
	take := func(from shelves) {
		run := from[shelf{f.Action, f.Object}]
		i, found := position(run, f.After)
		if found {
			i++
		}
		if i < len(run) {
			runs = append(runs, run[i:])
		}
	}
	if f.Satisfiable {
		s.byRequires.within(f.Available, take)
	} else {
		take(s.all)
	}
	var out []Listing
	for i := len(runs)/2 - 1; i >= 0; i-- {
		runs.sink(i)
	}
	for len(runs) > 0 && len(out) < f.Limit {
		out = append(out, *runs[0][0])
		if runs[0] = runs[0][1:]; len(runs[0]) == 0 {
			runs[0], runs = runs[len(runs)-1], runs[:len(runs)-1]
		}
		runs.sink(0)
	}
	return out, nil
}

// A shelf is an action and an object type; an empty object stands for any.
type shelf struct{ action, object string }

// shelves holds listings by rising Seq.
type shelves map[shelf][]*Listing

func (l *Listing) eachShelf(f func(shelf)) {
	for _, action := range l.Actions {
		f(shelf{action, ""})
		for _, object := range l.Objects {
			f(shelf{action, object})
		}
	}
}

func (s *shelves) add(l *Listing) {
	if *s == nil {
		*s = shelves{}
	}
	l.eachShelf(func(k shelf) { (*s)[k] = append((*s)[k], l) })
}

func (s shelves) remove(l *Listing) {
	l.eachShelf(func(k shelf) {
		i, _ := position(s[k], l.Seq)
		if s[k] = slices.Delete(s[k], i, i+1); len(s[k]) == 0 {
			delete(s, k)
		}
	})
}

func position(run []*Listing, seq int64) (int, bool) {
	return slices.BinarySearchFunc(run, seq, func(l *Listing, seq int64) int { return cmp.Compare(l.Seq, seq) })
}

// A requirement is a node of a trie over sorted Requires lists. A query walks
// only the branches that its available properties spell.
type requirement struct {
	shelves shelves
	next    map[string]*requirement
}

func (r *requirement) add(l *Listing) {
	for _, ref := range l.Requires {
		if r.next == nil {
			r.next = map[string]*requirement{}
		}
		if r.next[ref] == nil {
			r.next[ref] = &requirement{}
		}
		r = r.next[ref]
	}
	r.shelves.add(l)
}

func (r *requirement) remove(l *Listing, path []string) {
	if len(path) == 0 {
		r.shelves.remove(l)
		return
	}
	child := r.next[path[0]]
	if child == nil { // a listing with no action is on no shelf, and keeps no branch alive
		return
	}
	if child.remove(l, path[1:]); len(child.shelves) == 0 && len(child.next) == 0 {
		delete(r.next, path[0])
	}
}

func (r *requirement) within(available []string, visit func(shelves)) {
	visit(r.shelves)
	for i := 0; i < len(available) && len(r.next) > 0; i++ {
		if child := r.next[available[i]]; child != nil {
			child.within(available[i+1:], visit)
		}
	}
}

// byFirstSeq is a min-heap that merges runs back into insertion order.
type byFirstSeq [][]*Listing

func (h byFirstSeq) sink(i int) {
	for child := 2*i + 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1][0].Seq < h[child][0].Seq {
			child++
		}
		if h[i][0].Seq < h[child][0].Seq {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}
