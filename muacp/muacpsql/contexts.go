package muacpsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Bounds of the arguments, from [oscore.Store]. They keep the arithmetic exact.
const (
	maxReserve  = 1 << 20
	maxSequence = 1<<40 - 1
)

// lock is held by whatever changes the context. Contexts under different locks
// commit in parallel on PostgreSQL.
func lock(id oscore.ID) string { return sqlstore.Shard(contexts, string(id[:])) }

// Create implements [oscore.Store].
func (s *Store) Create(ctx context.Context, r oscore.Record) error {
	material, err := marshalSealed(r)
	if err != nil {
		return err
	}
	sealed := s.db.Seal(contexts, string(r.ID[:]), material)
	clear(material)
	return s.db.Do(ctx, lock(r.ID), func(tx *sqlstore.Tx) error {
		if tx.Exec(`INSERT INTO @contexts VALUES ($1, $2, $3, $4, $5, $6, 0, $7) ON CONFLICT DO NOTHING`,
			r.ID[:], r.Peer, r.Negotiated, sqlstore.Micros(r.Created), sealed.KeyID, sealed.Data, "") == 0 {
			return oscore.ErrConflict
		}
		return nil
	})
}

type row struct {
	oscore.Record
	id     string
	sealed sqlstore.Sealed
}

const selectRows = `SELECT id, peer, negotiated, created, key_id, sealed FROM @contexts `

func (r *row) columns() []any {
	return []any{&r.id, &r.Peer, &r.Negotiated, sqlstore.Time(&r.Created), &r.sealed.KeyID, &r.sealed.Data}
}

func (r *row) record(tx *sqlstore.Tx) oscore.Record {
	copy(r.ID[:], r.id)
	material := tx.Unseal(contexts, r.id, r.sealed)
	defer clear(material)
	if err := unmarshalSealed(material, &r.Record); err != nil {
		tx.Fail(schema.Errorf(ErrCorrupt, "context %s: %v", r.ID, err))
	}
	return r.Record
}

// state is the outcome of looking for a context.
func state(found bool, keyID int64) error {
	switch {
	case !found:
		return oscore.ErrNoState
	case keyID == 0:
		return oscore.ErrRetired
	}
	return nil
}

// Lookup implements [oscore.Store].
func (s *Store) Lookup(ctx context.Context, id oscore.ID) (oscore.Record, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (oscore.Record, error) {
		var r row
		found := tx.Row(selectRows+`WHERE id = $1`, id[:]).Scan(r.columns()...)
		if err := state(found, r.sealed.KeyID); err != nil {
			return oscore.Record{}, err
		}
		return r.record(tx), nil
	})
}

// List implements [oscore.Store].
func (s *Store) List(ctx context.Context) ([]oscore.Record, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) (records []oscore.Record, _ error) {
		for _, r := range sqlstore.All(tx, (*row).columns, selectRows+`WHERE key_id > 0 ORDER BY created, id`) {
			records = append(records, r.record(tx))
		}
		return records, nil
	})
}

// Reserve implements [oscore.Store].
func (s *Store) Reserve(ctx context.Context, id oscore.ID, n uint64) (uint64, error) {
	if n < 1 || n > maxReserve {
		return 0, schema.Errorf(ErrConfig, "a reservation is 1 to %d numbers, not %d", maxReserve, n)
	}
	return sqlstore.Write(ctx, s.db, lock(id), func(tx *sqlstore.Tx) (uint64, error) {
		var next uint64
		if tx.Row(`UPDATE @contexts SET next = next + $2 WHERE id = $1 AND key_id > 0 RETURNING next`, id[:], int64(n)).Scan(&next) {
			return next - n, nil
		}
		return 0, state(tx.Int(`SELECT 1 FROM @contexts WHERE id = $1`, id[:]) == 1, 0)
	})
}

// Accept implements [oscore.Store].
func (s *Store) Accept(ctx context.Context, id oscore.ID, seq uint64) error {
	if seq > maxSequence {
		return schema.Errorf(ErrConfig, "the sequence number %d is not below 2^40", seq)
	}
	return s.db.Do(ctx, lock(id), func(tx *sqlstore.Tx) error {
		var keyID int64
		var stored []byte
		found := tx.Row(`SELECT key_id, accepted FROM @contexts WHERE id = $1`, id[:]).Scan(&keyID, &stored)
		if err := state(found, keyID); err != nil {
			return err
		}
		var w window
		if len(stored) != 0 && len(stored) != len(w) {
			return schema.Errorf(ErrCorrupt, "context %s has a replay window of %d bytes", id, len(stored))
		}
		if copy(w[:], stored); !w.mark(seq) {
			return oscore.ErrReplay
		}
		tx.Exec(`UPDATE @contexts SET accepted = $2 WHERE id = $1`, id[:], w[:])
		return nil
	})
}

// Retire implements [oscore.Store].
func (s *Store) Retire(ctx context.Context, id oscore.ID) error {
	return s.db.Do(ctx, lock(id), func(tx *sqlstore.Tx) error {
		if tx.Exec(`DELETE FROM @contexts WHERE id = $1 AND negotiated = 1`, id[:]) == 0 {
			tx.Exec(`UPDATE @contexts SET key_id = 0, sealed = $2, accepted = $2 WHERE id = $1`, id[:], "")
		}
		return nil
	})
}
