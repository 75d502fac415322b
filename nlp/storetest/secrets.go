package storetest

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func version(name string, n int) provider.SecretRecord {
	return provider.SecretRecord{
		SecretID: provider.SecretID{Name: name, Version: n}, CreatedAt: epoch, Honeypot: n == 2, RotationID: "r", Reason: "why", GraceEnds: epoch, CleanupAt: epoch,
	}
}

func secrets(t *testing.T, open opener) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("versions follow one another, removed or not", func(t *testing.T, a, b provider.Store) {
		require.ErrorIs(t, a.RemoveSecret(ctx, version("KEY", 1).SecretID), provider.ErrNotFound)
		var want []provider.SecretRecord
		for n := 1; n <= contract.Rounds; n++ {
			v := version("KEY", n)
			require.ErrorIs(t, a.AddSecret(ctx, version("KEY", n+1), []byte("value")), provider.ErrConflict)
			require.ErrorIs(t, a.AddSecret(ctx, version("KEY", n-1), []byte("value")), provider.ErrConflict)
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, _ int) (bool, error) {
				return contract.Won(s.AddSecret(ctx, v, []byte("value")), provider.ErrConflict)
			}))
			if v.Removed = n%2 == 0; v.Removed {
				require.NoError(t, a.RemoveSecret(ctx, v.SecretID))
				require.NoError(t, b.RemoveSecret(ctx, v.SecretID))
			}
			want = append(want, v)
		}
		require.ElementsMatch(t, asJSON(t, want...), asJSON(t, contract.Must(b.SecretVersions(ctx, "KEY"))(t)...))
	})
	run("versions are found by the last whole segment", func(t *testing.T, a, b provider.Store) {
		var all []provider.SecretRecord
		for _, name := range []string{"A_KEY", "api/A_KEY", "app/prod/api/A_KEY", "AXKEY", "a_key", "AA_KEY", "A_KEY/other"} {
			all = append(all, version(name, 1))
			require.NoError(t, a.AddSecret(ctx, version(name, 1), []byte("value")))
		}
		require.ElementsMatch(t, asJSON(t, all[:3]...), asJSON(t, contract.Must(b.SecretVersions(ctx, "A_KEY"))(t)...))
		require.ElementsMatch(t, asJSON(t, all...), asJSON(t, contract.Must(b.SecretVersions(ctx, ""))(t)...))
		require.Empty(t, contract.Must(b.SecretVersions(ctx, "KEY"))(t))
	})
	run("values are fresh copies, in the order asked", func(t *testing.T, a, b provider.Store) {
		for n := 1; n <= 3; n++ {
			value := contract.Binary(strconv.Itoa(n))
			require.NoError(t, a.AddSecret(ctx, version("KEY", n), value))
			clear(value)
		}
		require.NoError(t, a.RemoveSecret(ctx, version("KEY", 2).SecretID))
		require.Empty(t, contract.Must(b.SecretValues(ctx, nil))(t))
		var ids []provider.SecretID
		for _, n := range slices.Concat([]int{3, 2, 3}, slices.Repeat([]int{4}, 1000), []int{1}) {
			ids = append(ids, version("KEY", n).SecretID)
		}
		want := make([][]byte, len(ids))
		want[0], want[2], want[len(ids)-1] = contract.Binary("3"), contract.Binary("3"), contract.Binary("1")
		for range 2 {
			values := contract.Must(b.SecretValues(ctx, ids))(t)
			require.Equal(t, want, values)
			clear(values[0])
			require.Equal(t, want[2], values[2])
		}
	})
}

func delegations(t *testing.T, open opener) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	token := func(id, parent string) provider.DelegationRecord {
		return provider.DelegationRecord{
			TokenID: id, ParentID: parent, GrantID: "grant " + id, IssuerID: "issuer " + id, SubjectID: "subject " + id, SubjectURI: "uri " + id,
			Token: contract.Binary(id), BindingKey: nlp.NewCredential("key " + id), KeepUntil: now.Add(time.Hour),
		}
	}
	requireToken := func(t *testing.T, want, got provider.DelegationRecord) {
		t.Helper()
		require.Equal(t, want.BindingKey.Reveal(), got.BindingKey.Reveal())
		got.BindingKey, got.KeepUntil = want.BindingKey, got.KeepUntil.UTC()
		require.Equal(t, want, got)
	}
	revoke := func(t *testing.T, s provider.Store, filter provider.DelegationFilter) (ids []string) {
		for _, got := range contract.Must(s.RevokeDelegations(ctx, filter))(t) {
			want := token(got.TokenID, got.ParentID)
			want.Revoked = true
			requireToken(t, want, got)
			ids = append(ids, got.TokenID)
		}
		return ids
	}

	run("tokens come back whole", func(t *testing.T, a, b provider.Store) {
		for i, id := range contract.LongNames() {
			_, err := b.Delegation(ctx, id)
			require.ErrorIs(t, err, provider.ErrNotFound)
			want := token(id, "parent")
			if i%2 == 0 {
				want.ParentID, want.SubjectID, want.BindingKey = "", "", nlp.Credential{}
			}
			require.NoError(t, a.AddDelegation(ctx, want, now))
			require.ErrorIs(t, b.AddDelegation(ctx, token(id, "other"), now), provider.ErrConflict)
			require.Empty(t, revoke(t, a, provider.DelegationFilter{}), "an empty field matches nothing")
			requireToken(t, want, contract.Must(b.Delegation(ctx, id))(t))
		}
	})
	run("revocation reaches every descendant, and no other", func(t *testing.T, a, b provider.Store) {
		for i, filter := range []provider.DelegationFilter{
			{TokenID: "0b"}, {GrantID: "grant 1b"}, {InstanceID: "issuer 2b"}, {InstanceID: "subject 3b"}, {TokenID: "none", SubjectURI: "uri 4b"},
		} {
			n := strconv.Itoa(i)
			require.NoError(t, a.AddDelegation(ctx, token(n+"a", ""), now))
			for _, link := range []string{"ba", "cb", "db", "ed", "fa"} {
				require.NoError(t, a.AddDelegation(ctx, token(n+link[:1], n+link[1:]), now))
			}
			require.ElementsMatch(t, []string{n + "b", n + "c", n + "d", n + "e"}, revoke(t, b, filter))
			require.True(t, contract.Must(a.Delegation(ctx, n+"e"))(t).Revoked)
			require.False(t, contract.Must(a.Delegation(ctx, n+"f"))(t).Revoked)

			require.NoError(t, a.AddDelegation(ctx, token(n+"late", n+"e"), now))
			require.Equal(t, []string{n + "late"}, revoke(t, b, filter), "the search passes through revoked tokens")
		}
	})
	run("one of many racing revocations gets the whole family", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			root := strconv.Itoa(round)
			require.NoError(t, a.AddDelegation(ctx, token(root, ""), now))
			require.NoError(t, a.AddDelegation(ctx, token(root+" child", root), now))
			var got [contract.Racers]int
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, i int) (bool, error) {
				revoked, err := s.RevokeDelegations(ctx, provider.DelegationFilter{TokenID: root})
				got[i] = len(revoked)
				return len(revoked) > 0, err
			}))
			require.Contains(t, got, 2)
		}
	})
}
