package detect

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	pageSize = 256
	maxLimit = 1000
)

// A Query selects incidents. An empty field matches all.
type Query struct {
	Subject, AgentURI string
	Attack            Attack
	Method            Method
	// Severity is the lowest that is wanted.
	Severity Level
	// From is the earliest time, and To the first that is too late.
	From, To time.Time
	// After is the Metadata.Sequence of the last incident of the page before.
	After int64
	// Limit is at most 1000. Zero: 100.
	Limit int
}

func (q *Query) matches(i *Incident) bool {
	return wanted(q.Subject, i.Metadata.Subject) && wanted(q.AgentURI, i.AgentURI) &&
		wanted(q.Attack, i.Attack) && wanted(q.Method, i.Evidence.Method) && i.Severity >= q.Severity &&
		!i.Time.Before(q.From) && (q.To.IsZero() || i.Time.Before(q.To))
}

func wanted[S ~string](want, got S) bool { return want == "" || want == got }

// Incidents returns a page of incidents, oldest first. A page shorter than the
// limit is the last.
func (d *Detector) Incidents(ctx context.Context, q Query) ([]Incident, error) {
	if q.Limit < 0 || q.Limit > maxLimit || q.After < 0 {
		return nil, configError("a query needs a Limit from 0 to %d, and an After that is not negative", maxLimit)
	}
	var page []Incident
	for record, err := range d.records(ctx, q.After) {
		if err != nil {
			return nil, err
		}
		var incident Incident
		if strictjson.Unmarshal(record.Data, &incident) != nil {
			return nil, damaged(record.Sequence, "cannot be read")
		}
		if q.matches(&incident) {
			if page = append(page, incident); len(page) == cmp.Or(q.Limit, 100) {
				break
			}
		}
	}
	return page, nil
}

// A Head is the end of the incident log at some time.
type Head struct {
	Sequence  int64  `json:"sequence"`
	ChainHash string `json:"chain_hash"`
}

// Verify checks the whole log, and returns its head. A break in the chain is
// [nlp.ErrAuditIntegrity].
//
// The chain has no key, so whoever can write to the store can cut or rebuild
// it. Keep heads elsewhere and pass them as earlier: each must still be in it.
func (d *Detector) Verify(ctx context.Context, earlier ...Head) (Head, error) {
	head := Head{ChainHash: genesis}
	for record, err := range d.records(ctx, 0) {
		if err != nil {
			return Head{}, err
		}
		head.Sequence++
		var incident Incident
		if head.ChainHash, err = chainHash(record.Data, head.ChainHash); err != nil || strictjson.Unmarshal(record.Data, &incident) != nil {
			return Head{}, damaged(head.Sequence, "cannot be read")
		}
		if record.Sequence != head.Sequence || incident.ChainHash != head.ChainHash {
			return Head{}, damaged(head.Sequence, "is missing or has been changed")
		}
		for _, h := range earlier {
			if h.Sequence == head.Sequence && h != head {
				return Head{}, damaged(h.Sequence, "differs from an earlier head")
			}
		}
	}
	for _, h := range earlier {
		if h.Sequence > head.Sequence {
			return Head{}, damaged(head.Sequence+1, "has been cut off")
		}
	}
	return head, nil
}

func damaged(sequence int64, how string) error {
	return nlp.Errorf(nlp.ErrAuditIntegrity, "incident %d %s", sequence, how).With("sequence", sequence)
}

func (d *Detector) records(ctx context.Context, after int64) iter.Seq2[IncidentRecord, error] {
	return func(yield func(IncidentRecord, error) bool) {
		for {
			page, err := d.cfg.Store.Incidents(ctx, after, pageSize)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				yield(IncidentRecord{}, unavailable(err))
				return
			}
			for _, record := range page {
				if after = record.Sequence; !yield(record, nil) {
					return
				}
			}
			if len(page) < pageSize {
				return
			}
		}
	}
}
