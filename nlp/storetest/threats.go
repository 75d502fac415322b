package storetest

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/nlp/detect"
)

// Threats checks a [detect.Store].
func Threats(t *testing.T, open func(t *testing.T) (a, b detect.Store)) {
	run, ctx := contract.Cases(t, open), t.Context()
	threat := func(subject string, revision int64) detect.ThreatRecord {
		return detect.ThreatRecord{Subject: subject, State: contract.Binary(strconv.FormatInt(revision, 10)), Revision: revision}
	}

	run("subjects are kept apart", func(t *testing.T, a, b detect.Store) {
		for _, subject := range contract.LongNames() {
			require.False(t, contract.Must(a.PutThreat(ctx, threat(subject, 2)))(t))
			require.Zero(t, contract.Must(b.Threat(ctx, subject))(t))
			require.True(t, contract.Must(a.PutThreat(ctx, threat(subject, 1)))(t))
			require.Equal(t, threat(subject, 1), contract.Must(b.Threat(ctx, subject))(t))
		}
	})
	run("revisions follow one another", func(t *testing.T, a, b detect.Store) {
		for revision := range int64(contract.Rounds) {
			next := threat("agent", revision+1)
			require.Equal(t, 1, contract.Race(t, a, b, func(s detect.Store, _ int) (bool, error) { return s.PutThreat(ctx, next) }))
			require.False(t, contract.Must(a.PutThreat(ctx, threat("agent", revision)))(t))
			require.False(t, contract.Must(a.PutThreat(ctx, threat("agent", revision+3)))(t))
			require.Equal(t, next, contract.Must(b.Threat(ctx, "agent"))(t))
		}
	})
	run("racing writers do not fork the incident log", func(t *testing.T, a, b detect.Store) {
		// Each record is the one before with a space in front.
		next := func(last *detect.IncidentRecord) (*detect.IncidentRecord, error) {
			if last == nil {
				return &detect.IncidentRecord{Sequence: 1, Data: []byte(`{"z": 1.0, "a": "\u0000"}`)}, nil
			}
			return &detect.IncidentRecord{Sequence: last.Sequence + 1, Data: append([]byte(" "), last.Data...)}, nil
		}
		refuse := func(*detect.IncidentRecord) (*detect.IncidentRecord, error) { return nil, errRefused }
		var want []detect.IncidentRecord
		var last *detect.IncidentRecord
		for range contract.Rounds {
			require.ErrorIs(t, a.AppendIncident(ctx, refuse), errRefused)
			for range contract.Race(t, a, b, func(s detect.Store, _ int) (bool, error) { return true, s.AppendIncident(ctx, next) }) {
				last = contract.Must(next(last))(t)
				want = append(want, *last)
			}
		}
		require.Equal(t, want, contract.Must(b.Incidents(ctx, 0, 1000))(t))
		require.Equal(t, want[3:5], contract.Must(b.Incidents(ctx, 3, 2))(t))
		require.Empty(t, contract.Must(b.Incidents(ctx, last.Sequence, 2))(t))
	})
}
