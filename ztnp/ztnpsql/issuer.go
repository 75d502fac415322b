package ztnpsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/ztnp"
)

// UseOnce implements [ztnp.ReplayStore].
func (s *Store) UseOnce(ctx context.Context, id string, expires, now time.Time) (bool, error) {
	if !expires.After(now) {
		return false, nil
	}
	return s.db.UseOnce(ctx, "used", id, sqlstore.Deadline(expires), now)
}

// AddEnrollment implements [ztnp.Store].
func (s *Store) AddEnrollment(ctx context.Context, subject string, record []byte) (bool, error) {
	return s.db.Exec(ctx, `INSERT INTO @subjects VALUES ($1, $2) ON CONFLICT DO NOTHING`, subject, record)
}

// UpdateEnrollment implements [ztnp.Store].
func (s *Store) UpdateEnrollment(ctx context.Context, subject string, record []byte) (bool, error) {
	return s.db.Exec(ctx, `UPDATE @subjects SET record = $2 WHERE subject = $1 AND record IS NOT NULL`, subject, record)
}

// Enrollment implements [ztnp.Store].
func (s *Store) Enrollment(ctx context.Context, subject string) ([]byte, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (record []byte, _ error) {
		tx.Row(`SELECT record FROM @subjects WHERE subject = $1`, subject).Scan(&record)
		return record, nil
	})
}

// Revoke implements [ztnp.Store].
func (s *Store) Revoke(ctx context.Context, r ztnp.Revocation) error {
	return s.db.Do(ctx, "revocations", func(tx *sqlstore.Tx) error {
		if r.Subject != "" {
			tx.Exec(`INSERT INTO @subjects VALUES ($1, NULL) ON CONFLICT (subject) DO UPDATE SET record = NULL`, r.Subject)
		}
		tx.Exec(`INSERT INTO @revocations VALUES ($1, $2, $3)
			ON CONFLICT (subject, assertion) DO UPDATE SET expires = $3 WHERE @revocations.expires < $3`,
			r.Subject, r.AssertionID, sqlstore.Deadline(r.Until))
		return nil
	})
}

// Revoked implements [ztnp.Store].
func (s *Store) Revoked(ctx context.Context, subject, assertionID string, now time.Time) (bool, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (bool, error) {
		return tx.Int(`SELECT 1 FROM @subjects WHERE subject = $1 AND record IS NULL
			UNION ALL SELECT 1 FROM @revocations WHERE subject = $2 AND assertion = $3 AND expires > $4`,
			subject, "", assertionID, sqlstore.Micros(now)) == 1, nil
	})
}

// Revocations implements [ztnp.Store].
func (s *Store) Revocations(ctx context.Context, now time.Time) ([]ztnp.Revocation, error) {
	columns := func(r *ztnp.Revocation) []any { return []any{&r.Subject, &r.AssertionID, sqlstore.Time(&r.Until)} }
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]ztnp.Revocation, error) {
		return sqlstore.All(tx, columns, `SELECT subject, assertion, expires FROM @revocations WHERE expires > $1`, sqlstore.Micros(now)), nil
	})
}
