package papsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/payment"
)

// ConsumeNonce implements [pap.Store].
func (s *Store) ConsumeNonce(ctx context.Context, nonce string, _, keepUntil, now time.Time) error {
	if !keepUntil.After(now) {
		return pap.ErrReplay
	}
	first, err := s.db.UseOnce(ctx, "nonces", nonce, sqlstore.Deadline(keepUntil), now)
	if err == nil && !first {
		return pap.ErrReplay
	}
	return err
}

// Spend implements [payment.Store]. It also reports false for a payment so old
// that its record may have been purged.
func (s *Store) Spend(ctx context.Context, key payment.Key, keepUntil, now time.Time) (bool, error) {
	expires := sqlstore.Deadline(keepUntil)
	if keepUntil.IsZero() {
		expires = sqlstore.Never
	}
	return s.db.UseOnce(ctx, "spent", string(key[:]), expires, now)
}

// Spent implements [payment.Store].
func (s *Store) Spent(ctx context.Context, key payment.Key, now time.Time) (bool, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (bool, error) {
		return tx.Int(`SELECT 1 FROM @spent WHERE id = $1 AND expires > $2`, key[:], sqlstore.Micros(now)) == 1, nil
	})
}
