package market

import (
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// Metrics are statistics that an operator reports of itself (section 9.6).
// Anyone who passes an advertisement on can change them. A registry never
// ranks or filters by them.
type Metrics struct {
	TotalReceipts         uint64    `json:"total_receipts,omitzero"`
	BilateralAttestations uint64    `json:"bilateral_attestations,omitzero"`
	UniqueCounterparties  uint64    `json:"unique_counterparties,omitzero"`
	ActionTypes           []string  `json:"action_types,omitempty"`
	TEESessions           float64   `json:"tee_sessions_pct,omitzero"` // a fraction, 0 to 1
	FirstSeen             time.Time `json:"first_seen,omitzero"`
	UptimeDays            uint64    `json:"uptime_days,omitzero"`
}

// Tally counts an operator's receipts of one action type, each session once.
// Receipts of other actions earn nothing in it (section 11.6).
func Tally(action string, receipts []*pap.VerifiedReceipt) Metrics {
	type session struct{ initiator, receiver pap.DID }
	var m Metrics
	bilateral, parties := map[session]bool{}, map[pap.DID]bool{}
	for _, verified := range receipts {
		r := verified.Receipt()
		if r.Action != action {
			continue
		}
		s := session{r.Initiator, r.Receiver}
		if !bilateral[s] && verified.Bilateral() {
			m.BilateralAttestations++
		}
		bilateral[s], parties[r.Initiator] = bilateral[s] || verified.Bilateral(), true
		m.ActionTypes = []string{action}
	}
	m.TotalReceipts, m.UniqueCounterparties = uint64(len(bilateral)), uint64(len(parties))
	return m
}

func (m *Metrics) check() error {
	if m == nil || m.TEESessions >= 0 && m.TEESessions <= 1 {
		return nil
	}
	return fault.New(pap.ErrMalformed, "9.6", "tee_sessions_pct is a fraction from 0 to 1")
}
