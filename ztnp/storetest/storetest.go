package storetest

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/ztnp"
)

// Replay checks a [ztnp.ReplayStore].
func Replay(t *testing.T, open func(t *testing.T) (a, b ztnp.ReplayStore)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	until := now.Add(time.Minute)

	run("an ID is used once", func(t *testing.T, a, b ztnp.ReplayStore) {
		for _, id := range []string{"id", "ID", "id ", "i_", "'; --", contract.Hex(0)} {
			require.True(t, contract.Must(a.UseOnce(ctx, id, until, now))(t), id)
			require.False(t, contract.Must(b.UseOnce(ctx, id, until, now))(t), id)
			require.False(t, contract.Must(b.UseOnce(ctx, id, until.Add(time.Hour), now))(t), "%s with a later expiry", id)
		}
	})
	run("an ID is remembered to its last instant", func(t *testing.T, a, b ztnp.ReplayStore) {
		until := until.Add(500 * time.Nanosecond)
		require.True(t, contract.Must(a.UseOnce(ctx, "id", until, now))(t))
		require.False(t, contract.Must(b.UseOnce(ctx, "id", until.Add(time.Hour), until.Add(-1)))(t))
	})
	run("an expired ID is refused", func(t *testing.T, a, _ ztnp.ReplayStore) {
		require.False(t, contract.Must(a.UseOnce(ctx, "id", now, now))(t))
		require.False(t, contract.Must(a.UseOnce(ctx, "other", now.Add(-time.Hour), now))(t))
	})
	run("one of many racing calls wins", func(t *testing.T, a, b ztnp.ReplayStore) {
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, a, b, func(s ztnp.ReplayStore, _ int) (bool, error) {
				return s.UseOnce(ctx, contract.Hex(round), until, now)
			}))
		}
	})
}

// Issuer checks a [ztnp.Store], and so also runs [Replay].
func Issuer(t *testing.T, open func(t *testing.T) (a, b ztnp.Store)) {
	Replay(t, func(t *testing.T) (a, b ztnp.ReplayStore) { return open(t) })
	enrollments(t, open)
	revocations(t, open)
}

func enrollments(t *testing.T, open func(t *testing.T) (a, b ztnp.Store)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	record := []byte("record")

	run("an enrollment is added once and can be updated", func(t *testing.T, a, b ztnp.Store) {
		for _, subject := range contract.Names() {
			require.Nil(t, contract.Must(b.Enrollment(ctx, subject))(t))
			require.False(t, contract.Must(a.UpdateEnrollment(ctx, subject, record))(t), "updated an unknown subject")
			require.True(t, contract.Must(a.AddEnrollment(ctx, subject, record))(t))
			require.False(t, contract.Must(b.AddEnrollment(ctx, subject, []byte("other")))(t))
			require.Equal(t, record, contract.Must(b.Enrollment(ctx, subject))(t))
			require.True(t, contract.Must(b.UpdateEnrollment(ctx, subject, contract.Binary(subject)))(t))
		}
		for _, subject := range contract.Names() {
			require.Equal(t, contract.Binary(subject), contract.Must(a.Enrollment(ctx, subject))(t))
		}
	})
	run("one of many racing enrollments wins", func(t *testing.T, a, b ztnp.Store) {
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, a, b, func(s ztnp.Store, _ int) (bool, error) {
				return s.AddEnrollment(ctx, strconv.Itoa(round), record)
			}))
		}
	})
	run("a revoked subject is retired for good", func(t *testing.T, a, b ztnp.Store) {
		require.True(t, contract.Must(a.AddEnrollment(ctx, "enrolled", record))(t))
		later := now.AddDate(1, 0, 0)
		for _, subject := range []string{"enrolled", "unknown"} {
			require.False(t, contract.Must(b.Revoked(ctx, subject, "", now))(t))
			require.NoError(t, a.Revoke(ctx, ztnp.Revocation{Subject: subject, Until: now.Add(time.Minute)}))
			require.Empty(t, contract.Must(b.Revocations(ctx, later))(t))
			require.True(t, contract.Must(b.Revoked(ctx, subject, "", later))(t))
			require.False(t, contract.Must(b.Revoked(ctx, "", subject, now))(t), "a subject was taken for an assertion")
			require.False(t, contract.Must(b.AddEnrollment(ctx, subject, record))(t))
			require.False(t, contract.Must(b.UpdateEnrollment(ctx, subject, record))(t))
			require.Nil(t, contract.Must(b.Enrollment(ctx, subject))(t))
		}
	})
	run("revocation wins a race with enrollment", func(t *testing.T, a, b ztnp.Store) {
		for round := range contract.Rounds {
			subject := strconv.Itoa(round)
			contract.Race(t, a, b, func(s ztnp.Store, i int) (bool, error) {
				switch {
				case i == round%contract.Racers:
					return false, s.Revoke(ctx, ztnp.Revocation{Subject: subject, Until: now.Add(time.Minute)})
				case i < contract.Racers/2:
					return s.AddEnrollment(ctx, subject, record)
				}
				return s.UpdateEnrollment(ctx, subject, record)
			})
			require.Nil(t, contract.Must(a.Enrollment(ctx, subject))(t))
			require.True(t, contract.Must(a.Revoked(ctx, subject, "", now))(t))
		}
	})
}

func revocations(t *testing.T, open func(t *testing.T) (a, b ztnp.Store)) {
	run, ctx, now := contract.Cases(t, open), t.Context(), contract.Now()
	until := now.Add(time.Hour)

	run("an assertion is revoked until its latest time", func(t *testing.T, a, b ztnp.Store) {
		for _, at := range []time.Time{now.Add(time.Minute), until, now.Add(time.Second)} {
			require.NoError(t, a.Revoke(ctx, ztnp.Revocation{AssertionID: "jti", Until: at}))
		}
		require.True(t, contract.Must(b.Revoked(ctx, "anyone", "jti", until.Add(-1)))(t))
		require.False(t, contract.Must(b.Revoked(ctx, "jti", "JTI", now))(t))
		require.True(t, contract.Must(b.AddEnrollment(ctx, "jti", []byte("record")))(t), "an assertion was taken for a subject")
		require.False(t, contract.Must(b.Revoked(ctx, "anyone", "jti", until))(t))
	})
	run("the list has the live entries", func(t *testing.T, a, b ztnp.Store) {
		require.Empty(t, contract.Must(b.Revocations(ctx, now))(t))
		var want []ztnp.Revocation
		for _, name := range contract.Names() {
			want = append(want, ztnp.Revocation{Subject: name, Until: until}, ztnp.Revocation{AssertionID: name, Until: until.Add(time.Second)})
		}
		for _, r := range append(want, ztnp.Revocation{AssertionID: "lapsed", Until: now}) {
			require.NoError(t, a.Revoke(ctx, r))
		}
		got := contract.Must(b.Revocations(ctx, now))(t)
		for i := range got {
			got[i].Until = got[i].Until.UTC()
		}
		require.ElementsMatch(t, want, got)
		require.False(t, contract.Must(b.Revoked(ctx, "", "", now))(t), "empty values match nothing")
	})
}
