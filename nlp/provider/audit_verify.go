package provider

import (
	"context"
	"fmt"
	"strconv"

	"github.com/agentproto/agentproto/nlp"
)

const auditBatch = 500

// An AuditReport describes a stretch of the audit log that has verified.
type AuditReport struct {
	// FirstSequence and LastSequence are zero if it has no entries.
	FirstSequence, LastSequence int64
	// PrevHash is the hash before the first entry: [nlp.GenesisHash], or the
	// LastHash of the archive before.
	PrevHash, LastHash string
	// Unauthenticated counts the entries under a lost [AuditKey].
	Unauthenticated int64
}

// A walk verifies entries in order.
type walk struct {
	log *auditLog
	// at is the last good entry. It is zero if the walk may start anywhere.
	at link
	// anchors are places that the chain is known to have passed.
	anchors []link
	report  AuditReport
	// vouched reports a log_rotation entry for what precedes the first entry.
	vouched bool
}

func (w *walk) step(e *nlp.AuditEntry) error {
	if w.at == (link{}) {
		if w.at = genesis; e.Sequence > 1 {
			w.at = link{e.Sequence - 1, e.Chain.PrevHash}
		}
	}
	if w.report.FirstSequence == 0 {
		w.report.FirstSequence, w.report.PrevHash = w.at.sequence+1, w.at.hash
	}
	if e.Sequence != w.at.sequence+1 {
		return tampered(w.at.sequence+1, "sequence_gap", "is missing or out of place")
	}
	authentic, err := w.log.check(e)
	if err != nil {
		return err
	}
	if e.Chain.PrevHash != w.at.hash {
		return tampered(e.Sequence, "chain_break", "does not follow from the entry before")
	}
	for _, anchor := range w.anchors {
		if anchor.sequence == e.Sequence && anchor != linkOf(e) {
			return tampered(e.Sequence, "fork", "is not the one that was written")
		}
	}
	if !authentic {
		w.report.Unauthenticated++
	}
	if e.Action == actionLogRotation && string(e.Metadata["last_sequence"]) == strconv.FormatInt(w.report.FirstSequence-1, 10) &&
		string(e.Metadata["last_hash"]) == `"`+w.report.PrevHash+`"` {
		w.vouched = true
	}
	w.at = linkOf(e)
	w.report.LastSequence, w.report.LastHash = e.Sequence, e.Chain.Hash
	return nil
}

// walkStore verifies the stored entries after from, or all of them if from is
// zero, and shows each to visit, which may be nil. l.walking is held.
func (l *auditLog) walkStore(ctx context.Context, from link, visit func(*nlp.AuditEntry) error, anchors ...link) (*walk, error) {
	head, _ := l.state()
	w := &walk{log: l, at: from, anchors: append(anchors, head, l.verified)}
	for {
		entries, err := l.store.AuditEntries(ctx, w.at.sequence, auditBatch)
		if err != nil {
			return nil, storeError(err)
		}
		if w.at != (link{}) && len(entries) > 0 && entries[0].Sequence > w.at.sequence+1 {
			// If all before is gone too, another replica may have archived it.
			switch first, err := l.store.AuditEntries(ctx, 0, 1); {
			case err != nil:
				return nil, storeError(err)
			case len(first) == 0 || first[0].Sequence <= w.at.sequence:
			case visit != nil:
				return nil, fmt.Errorf("%w: the audit log was archived meanwhile; discard what was written", ErrConflict)
			default:
				return l.walkStore(ctx, link{}, nil, anchors...)
			}
		}
		for i := range entries {
			if err = w.step(&entries[i]); err == nil && visit != nil {
				err = visit(&entries[i])
			}
			if err != nil {
				return nil, err
			}
		}
		if len(entries) < auditBatch {
			break
		}
	}
	if first := w.report.FirstSequence; from == (link{}) && first > 1 && !w.vouched {
		return nil, tampered(first-1, "sequence_gap", "is gone, and was not archived")
	}
	for _, anchor := range w.anchors {
		if anchor.sequence > w.at.sequence {
			return nil, tampered(anchor.sequence, "truncation", "was written, and is gone")
		}
	}
	l.verified = w.at
	return w, nil
}

// VerifyAudit verifies the whole audit log (chapter 05 §5.1), and that it has
// passed each of the checkpoints. If it has not, the error is
// [nlp.ErrAuditIntegrity] with the fields "sequence" and "type", and no action
// runs until the log has been restored and VerifyAudit succeeds.
func (a *Admin) VerifyAudit(ctx context.Context, checkpoints ...Checkpoint) (AuditReport, error) {
	return administer(ctx, a, func(ctx context.Context) (AuditReport, error) {
		var anchors []link
		for _, c := range checkpoints {
			if !c.signedBy(a.p.signer.Public()) {
				return AuditReport{}, nlp.Errorf(nlp.ErrMalformed, "checkpoint %.64q was not signed by this provider's Signer", c.ID)
			}
			anchors = append(anchors, link{c.LastSequence, c.LastHash})
		}
		l := a.p.audit
		l.walking.Lock()
		defer l.walking.Unlock()
		w, err := l.walkStore(ctx, link{}, nil, anchors...)
		if err != nil {
			return AuditReport{}, a.p.halt(err)
		}
		l.setDamage(nil)
		_, err = a.p.record(ctx, record{actor: a.actor, action: "verify", target: "audit", meta: metadata{"last_sequence": number(w.at.sequence)}})
		return w.report, err
	})
}

// verifyNew is the incremental verification of chapter 05 §5.2.
func (p *Provider) verifyNew(ctx context.Context) (link, error) {
	l := p.audit
	l.walking.Lock()
	defer l.walking.Unlock()
	if err := l.halted(); err != nil {
		return link{}, err
	}
	_, err := l.walkStore(ctx, l.verified, nil)
	return l.verified, p.halt(err)
}
