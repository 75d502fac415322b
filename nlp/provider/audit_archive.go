package provider

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const actionLogRotation = "log_rotation"

// ArchiveAudit verifies the audit log, writes all but its last entry to w as
// one JSON object a line, and then drops them from the store (chapter 05 §7).
// If w has a Sync method, as a file does, it is called first. The chain goes on
// unbroken. Keep each archive for as long as your retention policy asks. If
// another replica archives at the same time, the error may be [ErrConflict].
func (a *Admin) ArchiveAudit(ctx context.Context, w io.Writer) (AuditReport, error) {
	return administer(ctx, a, func(ctx context.Context) (AuditReport, error) {
		p, l := a.p, a.p.audit
		l.walking.Lock()
		defer l.walking.Unlock()
		if err := l.halted(); err != nil {
			return AuditReport{}, err
		}
		out, written := bufio.NewWriter(w), &walk{log: l}
		// Each entry waits for the next, since the last stays to be chained to.
		var waiting *nlp.AuditEntry
		_, err := l.walkStore(ctx, link{}, func(e *nlp.AuditEntry) error {
			if e, waiting = waiting, e; e == nil {
				return nil
			}
			line, err := strictjson.Marshal(e)
			if err == nil {
				_, err = out.Write(append(line, '\n'))
			}
			return errors.Join(err, written.step(e))
		})
		if err == nil {
			err = out.Flush()
		}
		if file, ok := w.(interface{ Sync() error }); ok && err == nil {
			err = file.Sync()
		}
		if err != nil || written.at.sequence == 0 {
			return AuditReport{}, p.halt(err)
		}
		return written.report, p.prune(ctx, a.actor, written.report)
	})
}

// prune drops what has been archived. The entry that says so goes in first, so
// that the log verifies at every moment, unless the store has no room for it.
func (p *Provider) prune(ctx context.Context, by actor, archived AuditReport) error {
	marker := record{
		actor: by, action: actionLogRotation, target: fmt.Sprintf("audit:%d-%d", archived.FirstSequence, archived.LastSequence),
		meta: metadata{"last_sequence": number(archived.LastSequence), "last_hash": fixed(archived.LastHash)},
	}
	_, err := p.record(ctx, marker)
	if err != nil && !errors.Is(err, ErrFull) {
		return err
	}
	if err := p.store.PruneAudit(ctx, archived.LastSequence); err != nil {
		return storeError(err)
	}
	if err != nil {
		_, err = p.record(ctx, marker)
	}
	if err == nil {
		p.fault(p.publishHead()) // chapter 05 §7.3
	}
	return err
}

// VerifyArchive verifies what [Admin.ArchiveAudit] wrote, or several archives
// one after another, under the keys that the provider had. Compare the report
// with the one from ArchiveAudit, or with the next stretch's PrevHash, to see
// that neither end is cut off. A damaged archive is [nlp.ErrAuditIntegrity].
func VerifyArchive(r io.Reader, keys []AuditKey) (AuditReport, error) {
	if len(keys) == 0 {
		return AuditReport{}, configError("give the audit keys")
	}
	l, err := newAuditLog(nil, keys)
	if err != nil {
		return AuditReport{}, err
	}
	w, lines := &walk{log: l}, bufio.NewScanner(r)
	lines.Buffer(nil, nlp.MaxMessageBytes)
	for lines.Scan() {
		// An editor may have put a byte-order mark before any of several archives.
		line := bytes.TrimSpace(bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff")))
		if len(line) == 0 {
			continue
		}
		var e nlp.AuditEntry
		if strictjson.UnmarshalKnown(line, &e) != nil {
			return AuditReport{}, tampered(w.at.sequence+1, "malformed", "is not an audit entry in JSON")
		}
		if err := w.step(&e); err != nil {
			return AuditReport{}, err
		}
	}
	if err := lines.Err(); err != nil {
		return AuditReport{}, fmt.Errorf("nlp: reading the archive: %w", err)
	}
	return w.report, nil
}
