package nlpsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/detect"
)

// Threat implements [detect.Store].
func (s *Store) Threat(ctx context.Context, subject string) (detect.ThreatRecord, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (threat detect.ThreatRecord, _ error) {
		if tx.Row(`SELECT revision, state FROM @threats WHERE id = $1`, sqlstore.Index(subject)).Scan(&threat.Revision, &threat.State) {
			threat.Subject = subject
		}
		return threat, nil
	})
}

// PutThreat implements [detect.Store].
func (s *Store) PutThreat(ctx context.Context, threat detect.ThreatRecord) (bool, error) {
	query := `UPDATE @threats SET revision = $2, state = $3 WHERE id = $1 AND revision + 1 = $2`
	if threat.Revision == 1 {
		query = `INSERT INTO @threats VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`
	}
	return s.db.Exec(ctx, query, sqlstore.Index(threat.Subject), threat.Revision, threat.State)
}

func incidentColumns(r *detect.IncidentRecord) []any { return []any{&r.Sequence, &r.Data} }

// AppendIncident implements [detect.Store]. next may run on another goroutine,
// and must not call the store.
func (s *Store) AppendIncident(ctx context.Context, next func(last *detect.IncidentRecord) (*detect.IncidentRecord, error)) error {
	return s.db.Do(ctx, incidents, func(tx *sqlstore.Tx) error {
		last := new(detect.IncidentRecord)
		if !tx.Row(`SELECT seq, data FROM @incidents ORDER BY seq DESC LIMIT 1`).Scan(incidentColumns(last)...) {
			last = nil
		}
		if tx.Err() != nil {
			return tx.Err()
		}
		record, err := next(last)
		if err == nil {
			tx.Exec(`INSERT INTO @incidents VALUES ($1, $2)`, record.Sequence, record.Data)
		}
		return err
	})
}

// Incidents implements [detect.Store].
func (s *Store) Incidents(ctx context.Context, after int64, limit int) ([]detect.IncidentRecord, error) {
	return all(ctx, s, incidentColumns, `SELECT seq, data FROM @incidents WHERE seq > $1 ORDER BY seq LIMIT $2`, after, max(limit, 0))
}
