package provider

import (
	"context"
	"slices"
	"sort"
	"strings"

	"github.com/agentproto/agentproto/nlp"
)

// AppendAudit implements [Store].
func (s *MemoryStore) AppendAudit(_ context.Context, next func(last *nlp.AuditEntry) (*nlp.AuditEntry, error)) error {
	s.logMu.Lock()
	defer s.logMu.Unlock()
	if len(s.audit) >= maxMemoryLog {
		return ErrFull
	}
	var last *nlp.AuditEntry
	if n := len(s.audit); n > 0 {
		last = new(s.audit[n-1])
	}
	entry, err := next(last)
	if err == nil {
		s.audit = append(s.audit, *entry)
	}
	return err
}

func (s *MemoryStore) auditAfter(sequence int64) []nlp.AuditEntry {
	return s.audit[sort.Search(len(s.audit), func(i int) bool { return s.audit[i].Sequence > sequence }):]
}

// AuditEntries implements [Store].
func (s *MemoryStore) AuditEntries(_ context.Context, after int64, limit int) ([]nlp.AuditEntry, error) {
	s.logMu.RLock()
	defer s.logMu.RUnlock()
	entries := s.auditAfter(after)
	return slices.Clone(entries[:min(len(entries), max(limit, 0))]), nil
}

// QueryAudit implements [Store].
func (s *MemoryStore) QueryAudit(_ context.Context, query nlp.AuditQuery) ([]nlp.AuditEntry, bool, error) {
	// Entries never change in place, so appends need not wait for the scan.
	s.logMu.RLock()
	log := s.audit
	s.logMu.RUnlock()
	var page []nlp.AuditEntry
	skip := int64(min(query.Page-1, len(log))) * int64(min(query.PageSize, len(log)))
	for i := range log {
		switch {
		case !matchesQuery(&log[i], &query):
		case skip > 0:
			skip--
		case len(page) == query.PageSize:
			return page, true, nil
		default:
			page = append(page, log[i])
		}
	}
	return page, false, nil
}

func matchesQuery(e *nlp.AuditEntry, q *nlp.AuditQuery) bool {
	is := func(want, have string) bool { return want == "" || want == have }
	if !is(q.AgentURI, e.Agent.URI) || !is(q.CorrelationID, e.CorrelationID) || !is(q.Result, e.Result) || !is(q.Platform, e.Platform) ||
		e.Timestamp.Before(q.TimeRange.From.Time) || !q.TimeRange.To.IsZero() && e.Timestamp.After(q.TimeRange.To.Time) {
		return false
	}
	for part := range strings.SplitSeq(e.Target, ",") {
		if is(q.Target, part) {
			return true
		}
	}
	return false
}

// PruneAudit implements [Store].
func (s *MemoryStore) PruneAudit(_ context.Context, through int64) error {
	s.logMu.Lock()
	defer s.logMu.Unlock()
	s.audit = slices.Clone(s.auditAfter(through))
	return nil
}
