package continuity_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/continuity"
	"github.com/agentproto/agentproto/pap/internal/paptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	vendor         = paptest.DID("agent")
	issued         = time.Date(2026, 3, 15, 16, 0, 0, 0, time.UTC)
	oldKey, newKey = bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)
)

func sealerAt(tb testing.TB, now time.Time, keys ...[]byte) *continuity.Sealer {
	s, err := continuity.NewSealer(continuity.SealerConfig{Vendor: vendor, Keys: keys, Now: func() time.Time { return now }})
	require.NoError(tb, err)
	return s
}

// kept returns a token as the vendor sent it, and as a principal keeps it for an hour.
func kept(tb testing.TB) (sent []byte, token *continuity.Token, presented []byte) {
	sent, err := sealerAt(tb, issued, oldKey).Seal("schema:Order", []byte("aisle seat"))
	require.NoError(tb, err)
	token, err = continuity.Accept(sent, vendor, issued.Add(time.Hour))
	require.NoError(tb, err)
	presented, err = token.Present(vendor, issued)
	require.NoError(tb, err)
	return sent, token, presented
}

func TestConformance(t *testing.T) {
	sent, token, presented := kept(t)
	t.Run("E-04_creation_and_expiry_check", func(t *testing.T) {
		require.JSONEq(t, fmt.Sprintf(`{"schema_type":"schema:Order","vendor_did":%q,"encrypted_payload":%q,
			"ttl":"2026-03-15T17:00:00Z","issued_at":"2026-03-15T16:00:00Z"}`, vendor, token.EncryptedPayload), string(presented))
		require.False(t, token.Expired(issued.Add(time.Hour-1)))
		require.True(t, token.Expired(issued.Add(time.Hour)))
	})
	t.Run("E-05_expired_token_rejected", func(t *testing.T) {
		_, err := token.Present(vendor, issued.Add(time.Hour))
		require.ErrorIs(t, err, pap.ErrExpired)
		_, _, err = sealerAt(t, issued.Add(time.Hour), oldKey).Open(presented)
		require.ErrorIs(t, err, pap.ErrExpired)
	})
	t.Run("E-06_principal_controlled_TTL", func(t *testing.T) {
		greedy := paptest.Edit(t, sent, `"ttl":"2026`, `"ttl":"2099`)
		accepted, err := continuity.Accept(greedy, vendor, issued.Add(time.Minute))
		require.NoError(t, err)
		require.Equal(t, issued.Add(time.Minute), accepted.TTL)
		_, _, err = sealerAt(t, issued, oldKey).Open(sent)
		require.ErrorIs(t, err, pap.ErrExpired, "the vendor gives it no life of its own")
		_, err = continuity.Accept(sent, vendor, time.Time{})
		require.ErrorIs(t, err, pap.ErrConfig)
	})
}

func TestVendorKeepsNothingBetweenSessions(t *testing.T) {
	var request json.RawMessage
	for _, want := range []string{"x", "xx", "xxx"} {
		sealer := sealerAt(t, issued, oldKey)
		r := paptest.Receiver(t, pap.ReceiverConfig{Actions: []pap.Action{{Type: paptest.Search, Handler: func(_ context.Context, call *pap.Call) (result pap.Result, err error) {
			var state []byte
			if call.Continuity != nil {
				if _, state, err = sealer.Open(call.Continuity); err != nil {
					return result, err
				}
			}
			state = append(state, 'x')
			result.Value = fmt.Appendf(nil, "%q", state)
			result.Continuity, err = sealer.Seal("schema:Order", state)
			return result, err
		}}}})
		tx, err := paptest.Initiator(t, pap.InitiatorConfig{}).Run(t.Context(), r, pap.Request{Target: vendor, Action: paptest.Search, Continuity: request})
		require.NoError(t, err)
		require.Equal(t, strconv.Quote(want), string(tx.Result))
		token, err := continuity.Accept(tx.Continuity, vendor, issued.Add(time.Hour))
		require.NoError(t, err)
		request, err = token.Present(vendor, issued)
		require.NoError(t, err)
	}
}

func TestOpenRefuses(t *testing.T) {
	sent, token, presented := kept(t)
	s, other := sealerAt(t, issued, newKey, oldKey), paptest.DID("other")
	_, state, err := s.Open(presented)
	require.NoError(t, err, "an old key still opens")
	require.Equal(t, "aisle seat", string(state))
	for _, c := range []struct {
		old, with string
		want      pap.Code
	}{
		{"schema:Order", "schema:Invoice", continuity.ErrInvalid},
		{"T16:00", "T15:00", continuity.ErrInvalid},
		{`"v1.`, `"v1.AAAA`, continuity.ErrInvalid},
		{`"v1.`, `"v2.`, continuity.ErrInvalid},
		{token.EncryptedPayload, "v1.AA", continuity.ErrInvalid},
		{string(vendor), string(other), pap.ErrTarget},
		{"schema_type", "Schema_type", pap.ErrMalformed},
	} {
		_, _, err := s.Open(paptest.Edit(t, presented, c.old, c.with))
		require.ErrorIs(t, err, c.want, c.with)
	}
	_, _, err = sealerAt(t, issued, newKey).Open(presented)
	require.ErrorIs(t, err, continuity.ErrInvalid)
	_, err = token.Present(other, issued)
	require.ErrorIs(t, err, pap.ErrTarget)
	_, err = continuity.Accept(sent, other, issued)
	require.ErrorIs(t, err, pap.ErrTarget)
}

func TestLimitsAndFiles(t *testing.T) {
	s := sealerAt(t, issued, oldKey)
	largest, err := s.Seal("schema:Order", make([]byte, continuity.MaxStateSize))
	require.NoError(t, err)
	_, err = continuity.Accept(largest, vendor, issued)
	require.NoError(t, err)
	_, err = s.Seal("schema:Order", make([]byte, continuity.MaxStateSize+1))
	require.ErrorIs(t, err, pap.ErrLimit)
	for _, keys := range [][][]byte{nil, {oldKey[:16]}, {make([]byte, 32)}} {
		_, err := continuity.NewSealer(continuity.SealerConfig{Vendor: vendor, Keys: keys})
		require.ErrorIs(t, err, pap.ErrConfig)
	}
	require.Equal(t, "[redacted] [redacted]", fmt.Sprintf("%+v %+v", s, continuity.SealerConfig{Keys: [][]byte{oldKey}}))
	_, token, presented := kept(t)
	for _, file := range paptest.Saved(string(presented)) {
		read, err := continuity.ParseToken(file)
		require.NoError(t, err)
		require.Equal(t, token, read)
	}
}

func FuzzOpen(f *testing.F) {
	_, _, presented := kept(f)
	s := sealerAt(f, issued, oldKey)
	f.Add(presented)
	f.Fuzz(func(t *testing.T, data []byte) {
		if typ, state, err := s.Open(data); err == nil {
			require.Equal(t, "schema:Order aisle seat", typ+" "+string(state))
		}
	})
}
