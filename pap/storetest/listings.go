package storetest

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
)

var roomy = market.Quota{Total: 1000, PerOperator: 1000}

func listing(hash string, operator pap.DID) market.Listing {
	return market.Listing{Hash: hash, Operator: operator, Actions: []string{"act"}, Data: []byte(`{"hash": ` + strconv.Quote(hash) + `}`)}
}

func hashes(listings []market.Listing) (all []string) {
	for _, l := range listings {
		all = append(all, l.Hash)
	}
	return all
}

func listed(t *testing.T, s market.Store) []market.Listing {
	return contract.Must(s.Listings(t.Context(), market.Filter{Action: "act", Limit: 1000}))(t)
}

// Listings checks a [market.Store].
func Listings(t *testing.T, open func(t *testing.T) (a, b market.Store)) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("a hash is seen for good, unless replaced", func(t *testing.T, a, b market.Store) {
		first, changed := listing("first", "op"), listing("first", "op")
		changed.Data = []byte(`{"changed":true}`)
		require.True(t, contract.Must(a.PutListing(ctx, first, roomy, false))(t))
		require.True(t, contract.Must(a.PutListing(ctx, listing("second", "op"), roomy, true))(t))
		require.False(t, contract.Must(b.PutListing(ctx, changed, roomy, false))(t))
		before := listed(t, b)
		require.Equal(t, []string{"first", "second"}, hashes(before))
		require.Equal(t, first.Data, before[0].Data)

		require.False(t, contract.Must(b.PutListing(ctx, changed, roomy, true))(t))
		require.Equal(t, changed.Data, listed(t, a)[0].Data)
		require.Equal(t, before[0].Seq, listed(t, a)[0].Seq)

		for _, hash := range []string{"first", "second"} {
			require.True(t, contract.Must(a.RemoveListing(ctx, hash))(t))
			require.False(t, contract.Must(b.RemoveListing(ctx, hash))(t))
		}
		require.False(t, contract.Must(b.PutListing(ctx, first, roomy, false))(t))
		require.Empty(t, listed(t, a))
		require.True(t, contract.Must(b.PutListing(ctx, first, roomy, true))(t))
		require.Greater(t, listed(t, a)[0].Seq, before[1].Seq, "a Seq was given out again")
	})
	run("quotas bound new listings only", func(t *testing.T, a, b market.Store) {
		put := func(hash string, operator pap.DID) error {
			_, err := b.PutListing(ctx, listing(hash, operator), market.Quota{Total: 3, PerOperator: 2}, false)
			return err
		}
		require.NoError(t, put("x1", "x"))
		require.NoError(t, put("x2", "x"))
		require.ErrorIs(t, put("x3", "x"), pap.ErrLimit)
		require.NoError(t, put("y1", "y"))
		require.ErrorIs(t, put("z1", "z"), pap.ErrLimit)
		require.NoError(t, put("x1", "x"))
		require.True(t, contract.Must(a.RemoveListing(ctx, "x1"))(t))
		require.NoError(t, put("x3", "x"))
		require.Equal(t, []string{"x2", "y1", "x3"}, hashes(listed(t, a)))
	})
	run("racing listings keep to the quota, and appear in order", func(t *testing.T, a, b market.Store) {
		var after int64
		for round := range contract.Rounds {
			quota := market.Quota{Total: 3 * (round + 1), PerOperator: 1000}
			require.Equal(t, 3, contract.Race(t, a, b, func(s market.Store, i int) (bool, error) {
				_, err := s.PutListing(ctx, listing(contract.Hex(round*contract.Racers+i), "op"), quota, false)
				return contract.Won(err, pap.ErrLimit)
			}))
			fresh := contract.Must(a.Listings(ctx, market.Filter{Action: "act", After: after, Limit: 1000}))(t)
			require.Len(t, fresh, 3)
			for _, l := range fresh {
				require.Greater(t, l.Seq, after)
				after = l.Seq
			}
		}
	})
	run("filters select what their definition does", filters)
}

func filters(t *testing.T, a, b market.Store) {
	ctx, random := t.Context(), rand.New(rand.NewPCG(3, 4))
	long := contract.Noise(3000)
	terms := []string{"'%", "A", "a", "a b", "b", long + "a", long + "b"}
	slices.Sort(terms)
	some := func(oneIn int) []string {
		return slices.DeleteFunc(slices.Clone(terms), func(string) bool { return random.IntN(oneIn) != 0 })
	}
	var all []market.Listing
	for i := range 40 {
		l := listing(strconv.Itoa(i), "op")
		l.Actions, l.Objects, l.Requires = append(some(2), "~"), some(2), some(5)
		require.True(t, contract.Must(a.PutListing(ctx, l, roomy, false))(t))
		if i%8 == 0 {
			require.True(t, contract.Must(a.RemoveListing(ctx, l.Hash))(t))
			continue
		}
		all = append(all, l)
	}
	stored := contract.Must(b.Listings(ctx, market.Filter{Action: "~", Limit: 1000}))(t)
	require.Equal(t, hashes(all), hashes(stored))
	for i := range 120 {
		f := market.Filter{Action: terms[i%len(terms)], Satisfiable: i%3 != 0, Available: some(1 + i%4), Limit: 1 + random.IntN(12)}
		if i%2 == 0 {
			f.Object = terms[random.IntN(len(terms))]
		}
		if i%5 == 0 {
			f.After = stored[random.IntN(len(stored))].Seq
		}
		var want []string
		for j, l := range all {
			lacking := slices.ContainsFunc(l.Requires, func(r string) bool { return !slices.Contains(f.Available, r) })
			if stored[j].Seq > f.After && slices.Contains(l.Actions, f.Action) && (f.Object == "" || slices.Contains(l.Objects, f.Object)) &&
				(!f.Satisfiable || !lacking) && len(want) < f.Limit {
				want = append(want, l.Hash)
			}
		}
		require.Equal(t, want, hashes(contract.Must(b.Listings(ctx, f))(t)), "filter %d", i)
	}
}
