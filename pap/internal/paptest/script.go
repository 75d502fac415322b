package paptest

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
)

// A Script writes the orchestrator's signed envelopes one by one, for tests
// that change them or choose how they travel.
type Script struct {
	tb        testing.TB
	sessionID string
	peer      pap.DID
	sequence  uint64
}

// NewScript returns a Script whose session key is Key("session").
func NewScript(tb testing.TB) *Script { return &Script{tb: tb, peer: DID("agent")} }

// Token presents a fresh token for a search.
func (s *Script) Token() *pap.Envelope {
	now := time.Now()
	token, err := pap.NewToken(Key("orchestrator"), s.peer, Search, now, now.Add(time.Minute))
	require.NoError(s.tb, err)
	return s.Next(&pap.Message{Type: pap.TypeTokenPresentation, Token: token, Chain: Chain(s.tb, pap.Terms{})})
}

// ExchangeDID answers a TokenAccepted, whose session the later envelopes are in.
func (s *Script) ExchangeDID(accepted *pap.Message) *pap.Envelope {
	require.Equal(s.tb, pap.TypeTokenAccepted, accepted.Type, accepted.Reason)
	s.sessionID, s.peer = accepted.SessionID, accepted.ReceiverSessionDID
	return s.Next(&pap.Message{Type: pap.TypeSessionDIDExchange, InitiatorSessionDID: DID("session")})
}

// Offer discloses nothing, and has the input of Request.
func (s *Script) Offer() *pap.Envelope {
	return s.Next(&pap.Message{Type: pap.TypeDisclosureOffer, Disclosures: []json.RawMessage{}, Input: Request().Input})
}

// Close ends the session.
func (s *Script) Close() *pap.Envelope {
	return s.Next(&pap.Message{Type: pap.TypeSessionClose, SessionID: s.sessionID})
}

// Next wraps and signs m.
func (s *Script) Next(m *pap.Message) *pap.Envelope {
	e := &pap.Envelope{
		ID: uuid.NewString(), SessionID: s.sessionID, Sender: DID("session"), Recipient: s.peer,
		Sequence: s.sequence, Payload: m, Timestamp: time.Now().UTC().Truncate(time.Second),
	}
	s.sequence++
	require.NoError(s.tb, e.Sign(Key("session")))
	return e
}

// JSON returns v's wire form.
func JSON(tb testing.TB, v json.Marshaler) []byte {
	tb.Helper()
	data, err := v.MarshalJSON()
	require.NoError(tb, err)
	return data
}
