package storetest

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/muacp/oscore"
)

func newRecord(t *testing.T, n int) oscore.Record {
	r := oscore.Record{
		Peer:     "peer",
		Material: oscore.Material{MasterSecret: []byte(contract.Hex(n)), MasterSalt: []byte{0, 1}, SenderID: []byte{}, RecipientID: []byte{0}},
		Created:  time.Date(2030, 1, 1, 0, 0, 0, 1000, time.UTC),
	}
	r.ID = contract.Must(r.Material.ID())(t)
	return r
}

func create(t *testing.T, s oscore.Store, n int) oscore.ID {
	r := newRecord(t, n)
	require.NoError(t, s.Create(t.Context(), r))
	return r.ID
}

func requireRecord(t *testing.T, want, got oscore.Record) {
	t.Helper()
	require.Equal(t, contract.Must(want.Material.MarshalBinary())(t), contract.Must(got.Material.MarshalBinary())(t))
	want.Material, got.Material, got.Created = oscore.Material{}, oscore.Material{}, got.Created.UTC()
	require.Equal(t, want, got)
}

// requireAbsent checks the three calls that need a live record.
func requireAbsent(t *testing.T, s oscore.Store, id oscore.ID, want error) {
	t.Helper()
	_, err := s.Reserve(t.Context(), id, 1)
	require.ErrorIs(t, err, want)
	require.ErrorIs(t, s.Accept(t.Context(), id, 1), want)
	_, err = s.Lookup(t.Context(), id)
	require.ErrorIs(t, err, want)
}

// Contexts checks an [oscore.Store].
func Contexts(t *testing.T, open func(t *testing.T) (a, b oscore.Store)) {
	records(t, open)
	counters(t, open)
}

func records(t *testing.T, open func(t *testing.T) (a, b oscore.Store)) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("records come back whole, oldest first", func(t *testing.T, a, b oscore.Store) {
		require.Empty(t, contract.Must(b.List(ctx))(t))
		var want []oscore.Record
		for i, peer := range contract.LongNames() {
			r := newRecord(t, i)
			r.Peer, r.Negotiated, r.Created = peer, i%2 == 0, r.Created.Add(-time.Duration(i)*time.Microsecond)
			if r.Negotiated {
				r.Credential = [32]byte{0: 1, 31: byte(i)}
			}
			r.Material.IDContext = [][]byte{nil, {}, {0, 255}}[i%3]
			r.ID = contract.Must(r.Material.ID())(t)
			require.NoError(t, a.Create(ctx, r))
			requireRecord(t, r, contract.Must(b.Lookup(ctx, r.ID))(t))
			want = slices.Insert(want, 0, r)
		}
		got := contract.Must(b.List(ctx))(t)
		require.Len(t, got, len(want))
		for i := range want {
			requireRecord(t, want[i], got[i])
		}
	})
	run("a second Create changes nothing", func(t *testing.T, a, b oscore.Store) {
		id := create(t, a, 0)
		contract.Must(a.Reserve(ctx, id, 5))(t)
		require.NoError(t, a.Accept(ctx, id, 3))
		again := newRecord(t, 0)
		again.Peer = "other"
		require.ErrorIs(t, b.Create(ctx, again), oscore.ErrConflict)
		requireRecord(t, newRecord(t, 0), contract.Must(b.Lookup(ctx, id))(t))
		require.EqualValues(t, 5, contract.Must(b.Reserve(ctx, id, 1))(t))
		require.ErrorIs(t, b.Accept(ctx, id, 3), oscore.ErrReplay)
	})
	run("one of many racing Creates wins", func(t *testing.T, a, b oscore.Store) {
		for round := range contract.Rounds {
			r := newRecord(t, round)
			require.Equal(t, 1, contract.Race(t, a, b, func(s oscore.Store, _ int) (bool, error) {
				return contract.Won(s.Create(ctx, r), oscore.ErrConflict)
			}))
		}
	})
	run("nothing but Create makes a record", func(t *testing.T, a, _ oscore.Store) {
		id := newRecord(t, 0).ID
		require.NoError(t, a.Retire(ctx, id))
		requireAbsent(t, a, id, oscore.ErrNoState)
	})
	run("a retired secret cannot return", func(t *testing.T, a, b oscore.Store) {
		id, kept := create(t, a, 0), create(t, a, 1)
		for range 2 {
			require.NoError(t, a.Retire(ctx, id))
			require.ErrorIs(t, b.Create(ctx, newRecord(t, 0)), oscore.ErrConflict)
			requireAbsent(t, b, id, oscore.ErrRetired)
		}
		listed := contract.Must(b.List(ctx))(t)
		require.Len(t, listed, 1)
		require.Equal(t, kept, listed[0].ID)
	})
	run("a retired negotiated record leaves nothing", func(t *testing.T, a, b oscore.Store) {
		r := newRecord(t, 0)
		r.Negotiated = true
		require.NoError(t, a.Create(ctx, r))
		require.NoError(t, a.Retire(ctx, r.ID))
		requireAbsent(t, b, r.ID, oscore.ErrNoState)
	})
}

func counters(t *testing.T, open func(t *testing.T) (a, b oscore.Store)) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("reserved blocks neither overlap nor leave gaps", func(t *testing.T, a, b oscore.Store) {
		id, other := create(t, a, 0), create(t, a, 1)
		var mu sync.Mutex
		sizes := map[uint64]uint64{}
		for range contract.Rounds {
			contract.Race(t, a, b, func(s oscore.Store, i int) (bool, error) {
				n := uint64(1) << (20 * i / (contract.Racers - 1))
				first, err := s.Reserve(ctx, id, n)
				mu.Lock()
				defer mu.Unlock()
				sizes[first] = n
				return true, err
			})
		}
		var next uint64
		for range contract.Rounds * contract.Racers {
			require.Contains(t, sizes, next)
			next += sizes[next]
		}
		require.Equal(t, next, contract.Must(b.Reserve(ctx, id, 1))(t))
		require.Zero(t, contract.Must(b.Reserve(ctx, other, 1))(t))
	})
	run("a number is accepted once, within the window", func(t *testing.T, a, b oscore.Store) {
		const w = oscore.AcceptWindow
		id, other := create(t, a, 0), create(t, a, 1)
		numbers := []uint64{0, 0, w - 1, 0, 1, w, 0, 1, 2, w + 1, 3 * w, 2 * w, 2*w + 1, 2*w + 2, 3*w - 1, 3 * w}
		random := rand.New(rand.NewPCG(1, 2))
		for i := range uint64(120) { // few values, so that they repeat and meet the window's edge
			numbers = append(numbers, 4*w+(i/6+random.Uint64N(12))*w/8+random.Uint64N(2))
		}
		seen, highest := map[uint64]bool{}, uint64(0)
		for i, seq := range append(numbers, 1<<40-1, 1<<40-w, 1<<40-w-1, 1<<40-1) {
			err := []oscore.Store{a, b}[i%2].Accept(ctx, id, seq)
			if seen[seq] || seq+w <= highest {
				require.ErrorIs(t, err, oscore.ErrReplay, "%d after %d", seq, highest)
				continue
			}
			require.NoError(t, err, "%d after %d", seq, highest)
			seen[seq], highest = true, max(highest, seq)
		}
		require.NoError(t, a.Accept(ctx, other, 0))
	})
	run("racing numbers are each accepted once", func(t *testing.T, a, b oscore.Store) {
		id := create(t, a, 0)
		for round := range contract.Rounds {
			accept := func(s oscore.Store, i int) (bool, error) {
				return contract.Won(s.Accept(ctx, id, uint64(round*contract.Racers+i/2)), oscore.ErrReplay)
			}
			require.Equal(t, contract.Racers/2, contract.Race(t, a, b, accept))
			require.Zero(t, contract.Race(t, a, b, accept))
		}
	})
}
