package market_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
	"github.com/agentproto/agentproto/pap/market"
)

func TestSignerMustBeTheProvider(t *testing.T) {
	a := ad(t, "impostor", func(a *market.Advertisement) { a.Provider.DID = fx.Airline.DID })
	fx.Broke(t, registry(t, market.RegistryConfig{}).Register(t.Context(), a), pap.ErrIssuer, "9.4")
	require.Equal(t, "impostor", names(registry(t, market.RegistryConfig{AllowForeignSigner: true}, a).Search(t.Context(), reserve)))
}

func TestQuotaAndRemoval(t *testing.T) {
	first, second := ad(t, "one"), ad(t, "one", requires("name"))
	r := registry(t, market.RegistryConfig{Quota: market.Quota{Total: 2, PerOperator: 1}}, first)
	fx.Broke(t, r.Register(t.Context(), second), pap.ErrLimit, "16.5")
	require.NoError(t, r.Register(t.Context(), ad(t, "two")))
	fx.Broke(t, r.Register(t.Context(), ad(t, "three")), pap.ErrLimit, "16.5")

	hash, _ := first.Hash()
	require.NoError(t, r.Remove(t.Context(), hash))
	require.ErrorIs(t, r.Remove(t.Context(), hash), market.ErrNotFound)
	merged, err := r.Merge(t.Context(), []*market.Advertisement{first, nil})
	require.NoError(t, err)
	require.Equal(t, market.MergeResult{Duplicates: 1, Refused: 1}, merged)
	require.NoError(t, r.Register(t.Context(), first))
	require.Equal(t, "two one", names(r.Search(t.Context(), reserve)))
}

func TestPeersCannotRewriteMetrics(t *testing.T) {
	r, relayed := registry(t, market.RegistryConfig{}, ad(t, "one")), ad(t, "one")
	relayed.Metrics = &market.Metrics{TotalReceipts: 1e6}
	_, err := r.Merge(t.Context(), []*market.Advertisement{relayed})
	require.NoError(t, err)
	found, err := r.Search(t.Context(), reserve)
	require.NoError(t, err)
	require.Nil(t, found[0].Advertisement().Metrics)
}

func TestRevokedOperatorIsHidden(t *testing.T) {
	revoked := &fx.Revoked{}
	r := registry(t, market.RegistryConfig{Revocations: revoked}, ad(t, "one"), ad(t, "two"))
	revoked.DID = fx.NewParty("one").DID
	require.Equal(t, "two", names(r.Search(t.Context(), market.Query{Action: fx.Reserve, Limit: 1})))
	require.ErrorIs(t, r.Register(t.Context(), ad(t, "one", requires("name"))), pap.ErrRevoked)
	revoked.Err = errDown
	_, err := r.Search(t.Context(), reserve)
	require.ErrorIs(t, err, pap.ErrUnavailable)
}

func TestParseAdvertisement(t *testing.T) {
	want := ad(t, "Zoë <&>")
	good := string(fx.JSON(t, want))
	for _, text := range []string{good, "\ufeff" + strings.ReplaceAll(good, ",", ",\r\n"), strings.Replace(good, `"ttl_min":300,`, "", 1)} {
		a, err := market.ParseAdvertisement([]byte(text))
		require.NoError(t, err)
		require.Equal(t, want, a)
	}
	for _, c := range []struct {
		old, with string
		want      pap.Code
	}{
		{"https://schema.org", "https://example.com", pap.ErrMalformed},
		{`"requires_disclosure"`, `"requires"`, pap.ErrMalformed},
		{`"requires_disclosure":[]`, `"requires_disclosure":["a b"]`, pap.ErrMalformed},
		{fx.Reserve, "Reserve", pap.ErrMalformed},
		{"300", "-1", pap.ErrMalformed},
		{`"algorithm"`, `"operator_metrics":{"tee_sessions_pct":50},"algorithm"`, pap.ErrMalformed},
		{"EdDSA", "ES256", pap.ErrAlgorithm},
		{"did:key", "did:web", pap.ErrDID},
		{"Zoë", strings.Repeat("a", 8<<10), pap.ErrLimit},
		{`"returns":[`, `"returns":[` + strings.Repeat(`"a",`, 64) + `"a"`, pap.ErrLimit},
	} {
		_, err := market.ParseAdvertisement([]byte(strings.Replace(good, c.old, c.with, 1)))
		require.ErrorIs(t, err, c.want, c.old)
	}
}

func TestTallyKeepsActionsApart(t *testing.T) {
	r, i := fx.Receiver(t), fx.Initiator(t)
	var receipts []*pap.VerifiedReceipt
	for range 2 {
		tx, err := i.Run(t.Context(), r, fx.Booking())
		require.NoError(t, err)
		receipts = append(receipts, tx.Receipt, tx.Receipt)
	}
	require.Equal(t, market.Metrics{TotalReceipts: 2, BilateralAttestations: 2, UniqueCounterparties: 2, ActionTypes: []string{fx.Reserve}}, market.Tally(fx.Reserve, receipts))
	require.Zero(t, market.Tally(fx.Search, receipts))
}

// The indexes must answer as a scan of a list would.
func TestMemoryStoreMatchesAScan(t *testing.T) {
	set := func(t *rapid.T, from ...string) []string {
		return slices.Compact(slices.Sorted(slices.Values(rapid.SliceOfN(rapid.SampledFrom(from), 0, 4).Draw(t, "set"))))
	}
	ctx := t.Context()
	rapid.Check(t, func(t *rapid.T) {
		store := market.NewMemoryStore()
		var model []market.Listing
		for i := range int64(40) {
			l := market.Listing{Seq: i + 1, Hash: fmt.Sprint(i), Actions: set(t, "a", "b"), Objects: set(t, "x", "y"), Requires: set(t, "p", "q", "r", "s")}
			_, err := store.PutListing(ctx, l, market.Quota{Total: 99, PerOperator: 99}, false)
			require.NoError(t, err)
			model = append(model, l)
			if at := rapid.IntRange(0, 80).Draw(t, "remove"); at > 2 && at < len(model) {
				_, err = store.RemoveListing(ctx, model[at].Hash)
				require.NoError(t, err)
				model = slices.Delete(model, at, at+1)
			}
		}
		f := market.Filter{
			Action: "a", Object: rapid.SampledFrom([]string{"", "x"}).Draw(t, "object"), Satisfiable: rapid.Bool().Draw(t, "satisfiable"),
			Available: set(t, "p", "q", "r", "s"), After: rapid.Int64Range(0, 20).Draw(t, "after"), Limit: rapid.IntRange(1, 40).Draw(t, "limit"),
		}
		want := slices.DeleteFunc(model, func(l market.Listing) bool {
			return l.Seq <= f.After || !slices.Contains(l.Actions, "a") || f.Object != "" && !slices.Contains(l.Objects, "x") ||
				f.Satisfiable && slices.ContainsFunc(l.Requires, func(ref string) bool { return !slices.Contains(f.Available, ref) })
		})
		got, err := store.Listings(ctx, f)
		require.NoError(t, err)
		require.Equal(t, want[:min(len(want), f.Limit)], append([]market.Listing{}, got...))
	})
}

// BenchmarkPAPQuery finds 10 agents among many. The others offer another action,
// or the same action on another object, or require what is not available.
func BenchmarkPAPQuery(b *testing.B) {
	for _, size := range []int{10_000, 100_000} {
		r := registry(b, market.RegistryConfig{})
		for i := range size {
			require.NoError(b, r.Register(b.Context(), ad(b, fmt.Sprint("n", i), func(a *market.Advertisement) {
				switch {
				case i%(size/10) == 0:
					a.Capability, a.RequiresDisclosure = []string{fx.Reserve, fx.Pay}, []string{"name"}
				case i%3 == 0:
					a.Capability = []string{fx.Search}
				case i%3 == 1:
					a.ObjectTypes = []string{fx.Lodging}
				default:
					a.RequiresDisclosure = []string{"name", fmt.Sprint("x:p", i)}
				}
			})))
		}
		run := func(name string, search func() ([]*market.VerifiedAdvertisement, error)) {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				for b.Loop() {
					if found, err := search(); len(found) != 10 {
						b.Fatal(len(found), err)
					}
				}
			})
		}
		available := fx.Traveller().Properties()
		run("action", func() ([]*market.VerifiedAdvertisement, error) {
			return r.Search(b.Context(), market.Query{Action: fx.Pay})
		})
		run("satisfiable", func() ([]*market.VerifiedAdvertisement, error) {
			return r.SearchSatisfiable(b.Context(), market.Query{Action: fx.Reserve, Object: fx.Flight}, available)
		})
	}
}

func FuzzParseAdvertisement(f *testing.F) {
	seed := ad(f, "one", requires("name"))
	seed.Metrics = &market.Metrics{TEESessions: 0.5, FirstSeen: t0}
	hash, _ := seed.Hash()
	f.Add(fx.JSON(f, seed))
	f.Fuzz(func(t *testing.T, data []byte) {
		a, err := market.ParseAdvertisement(data)
		if err != nil {
			require.ErrorAs(t, err, new(*pap.Error))
			return
		}
		again, err := market.ParseAdvertisement(fx.JSON(t, a))
		require.NoError(t, err)
		require.Equal(t, fx.JSON(t, a), fx.JSON(t, again))
		if v, err := a.Verify(); err == nil {
			require.Equal(t, hash, v.Hash())
		}
	})
}

func FuzzParseVouch(f *testing.F) {
	seed, err := market.NewVouch(fx.Airline, fx.Booker.DID, "operator:audited", t0)
	require.NoError(f, err)
	data, _ := json.Marshal(seed)
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := market.ParseVouch(data)
		if err != nil {
			require.ErrorAs(t, err, new(*pap.Error))
		} else if v.Algorithm = seed.Algorithm; v.Verify() == nil {
			require.Equal(t, seed, v)
		}
	})
}
