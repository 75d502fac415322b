package nlpsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

// change runs one statement, and returns refusal if that changed no row.
func (s *Store) change(ctx context.Context, refusal error, statement func(*sqlstore.Tx) int64) error {
	changed, err := sqlstore.Step(ctx, s.db, func(tx *sqlstore.Tx) (int64, error) { return statement(tx), nil })
	if err == nil && changed == 0 {
		return refusal
	}
	return err
}

func all[T any](ctx context.Context, s *Store, columns func(*T) []any, query string, args ...any) ([]T, error) {
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]T, error) { return sqlstore.All(tx, columns, query, args...), nil })
}

func only[T any](found []T, err error) (T, error) {
	if len(found) > 0 {
		return found[0], nil
	}
	if err == nil {
		err = provider.ErrNotFound
	}
	return *new(T), err
}

func doc[T any](record *T) []any { return []any{sqlstore.JSON(record)} }
