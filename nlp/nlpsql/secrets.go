package nlpsql

import (
	"context"
	"path"
	"slices"
	"strconv"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

func secretRow(id provider.SecretID) string {
	return sqlstore.Index(id.Name + " " + strconv.Itoa(id.Version))
}

// AddSecret implements [provider.Store].
func (s *Store) AddSecret(ctx context.Context, version provider.SecretRecord, value []byte) error {
	id, previous := secretRow(version.SecretID), secretRow(provider.SecretID{Name: version.Name, Version: version.Version - 1})
	sealed := s.db.Seal(secrets, id, value)
	return s.change(ctx, provider.ErrConflict, func(tx *sqlstore.Tx) int64 {
		// No row is ever deleted, so the versions have no gaps.
		if version.Version != 1 && tx.Int(`SELECT 1 FROM @secrets WHERE id = $1`, previous) == 0 {
			return 0
		}
		return tx.Exec(`INSERT INTO @secrets VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING`,
			id, sqlstore.Index(path.Base(version.Name)), sqlstore.Encode(tx, version), sealed.KeyID, sealed.Data)
	})
}

// SecretVersions implements [provider.Store].
func (s *Store) SecretVersions(ctx context.Context, base string) ([]provider.SecretRecord, error) {
	const query = `SELECT doc, key_id = 0 FROM @secrets`
	columns := func(v *provider.SecretRecord) []any { return []any{sqlstore.JSON(v), &v.Removed} }
	if base == "" {
		return all(ctx, s, columns, query)
	}
	return all(ctx, s, columns, query+` WHERE base = $1`, sqlstore.Index(base))
}

// SecretValues implements [provider.Store].
func (s *Store) SecretValues(ctx context.Context, ids []provider.SecretID) ([][]byte, error) {
	type row struct {
		id string
		sqlstore.Sealed
	}
	columns := func(r *row) []any { return []any{&r.id, &r.KeyID, &r.Data} }
	wanted := make([]string, len(ids))
	for i, id := range ids {
		wanted[i] = secretRow(id)
	}
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([][]byte, error) {
		found := make(map[string]sqlstore.Sealed, len(ids))
		for chunk := range slices.Chunk(wanted, sqlstore.MaxList) {
			var args sqlstore.Args
			query := `SELECT id, key_id, sealed FROM @secrets WHERE id IN (` + sqlstore.List(&args, chunk) + `)`
			for _, r := range sqlstore.All(tx, columns, query, args...) {
				found[r.id] = r.Sealed
			}
		}
		values := make([][]byte, len(ids))
		for i, id := range wanted {
			values[i] = tx.Unseal(secrets, id, found[id])
		}
		if tx.Err() != nil {
			for _, value := range values {
				clear(value)
			}
		}
		return values, nil
	})
}

// RemoveSecret implements [provider.Store].
func (s *Store) RemoveSecret(ctx context.Context, id provider.SecretID) error {
	return s.change(ctx, provider.ErrNotFound, func(tx *sqlstore.Tx) int64 {
		return tx.Exec(`UPDATE @secrets SET key_id = 0, sealed = $2 WHERE id = $1`, secretRow(id), "")
	})
}
