package papsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/recovery"
)

// PutMandate implements [recovery.Store].
func (s *Store) PutMandate(ctx context.Context, r recovery.Record) (bool, error) {
	return sqlstore.Write(ctx, s.db, lockRecovery, func(tx *sqlstore.Tx) (bool, error) {
		if tx.Int(`SELECT 1 FROM @recovery WHERE principal = $1`, r.Principal) == 0 {
			if tx.Tally(tallyPrincipals) >= s.maxPrincipals {
				return false, schema.Errorf(ErrFull, "it holds MaxPrincipals, %d, recovery records", s.maxPrincipals)
			}
			tx.AddTally(tallyPrincipals, 1)
		}
		return tx.Exec(`INSERT INTO @recovery VALUES ($1, $2, $3, 0, $4)
			ON CONFLICT (principal) DO UPDATE SET mandate_hash = $2, created = $3, data = $4
			WHERE @recovery.position = 0 AND @recovery.created < $3`,
			r.Principal, r.MandateHash, sqlstore.Micros(r.CreatedAt), r.Data) == 1, nil
	})
}

// Revoke implements [recovery.Store].
func (s *Store) Revoke(ctx context.Context, principal pap.DID, mandateHash string, data []byte) (bool, error) {
	return sqlstore.Write(ctx, s.db, lockRecovery, func(tx *sqlstore.Tx) (bool, error) {
		return tx.Exec(`UPDATE @recovery SET data = $3, position = (SELECT max(position) + 1 FROM @recovery)
			WHERE principal = $1 AND mandate_hash = $2 AND position = 0`, principal, mandateHash, data) == 1, nil
	})
}

func (s *Store) records(ctx context.Context, where string, args ...any) ([]recovery.Record, error) {
	columns := func(r *recovery.Record) []any {
		return []any{&r.Principal, &r.MandateHash, sqlstore.Time(&r.CreatedAt), &r.Position, &r.Data}
	}
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]recovery.Record, error) {
		return sqlstore.All(tx, columns, `SELECT principal, mandate_hash, created, position, data FROM @recovery `+where, args...), nil
	})
}

// Record implements [recovery.Store].
func (s *Store) Record(ctx context.Context, principal pap.DID) (recovery.Record, bool, error) {
	found, err := s.records(ctx, `WHERE principal = $1`, principal)
	if len(found) == 0 {
		return recovery.Record{}, false, err
	}
	return found[0], true, nil
}

// Revocations implements [recovery.Store].
func (s *Store) Revocations(ctx context.Context, after int64, limit int) ([]recovery.Record, error) {
	return s.records(ctx, `WHERE position > $1 ORDER BY position LIMIT $2`, max(after, 0), max(limit, 0))
}
