package sqlstore

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"strings"
	"time"
)

// A Tx runs one call's statements. After the first that fails, the rest do
// nothing and find nothing, and the call returns that failure whatever its
// function returned.
type Tx struct {
	db         *DB
	ctx        context.Context
	to         querier
	autocommit bool
	wrote      bool
	err        error
}

type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Err returns the failure so far. Check it before acting outside the database.
func (tx *Tx) Err() error { return tx.err }

// Fail fails the call, unless err is nil or it has failed already.
func (tx *Tx) Fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Exec runs a statement, and returns how many rows it changed.
func (tx *Tx) Exec(query string, args ...any) (changed int64) {
	tx.attempt(func() error {
		result, err := tx.to.ExecContext(tx.ctx, tx.db.dialect.Replace(query), bind(args)...)
		if err == nil {
			changed, err = result.RowsAffected()
		}
		return err
	})
	tx.wrote = tx.wrote || changed > 0
	return changed
}

// A Query is a statement that returns rows.
type Query struct {
	tx   *Tx
	text string
	args []any
}

// Row prepares a query, which Scan runs.
func (tx *Tx) Row(query string, args ...any) Query { return Query{tx, query, args} }

// Scan reads the query's only row, and reports whether there is one.
func (q Query) Scan(dest ...any) (found bool) {
	q.run(func() { found = false }, func(rows *sql.Rows) error {
		found = true
		return rows.Scan(dest...)
	})
	return found && q.tx.err == nil
}

// Int returns the number that a query selects, or 0 for no row or NULL.
func (tx *Tx) Int(query string, args ...any) int64 {
	var n sql.NullInt64
	tx.Row(query, args...).Scan(&n)
	return n.Int64
}

// All returns a query's rows. columns gives the fields that receive one.
func All[T any](tx *Tx, columns func(*T) []any, query string, args ...any) (all []T) {
	tx.Row(query, args...).run(func() { all = nil }, func(rows *sql.Rows) error {
		all = append(all, *new(T))
		return rows.Scan(columns(&all[len(all)-1])...)
	})
	if tx.err != nil {
		return nil
	}
	return all
}

// Column returns the rows of a query that has one column.
func Column[T any](tx *Tx, query string, args ...any) []T {
	return All(tx, func(v *T) []any { return []any{v} }, query, args...)
}

// run reads to the end, because a statement outside a transaction commits only
// after its last row.
func (q Query) run(reset func(), each func(*sql.Rows) error) {
	tx := q.tx
	tx.attempt(func() error {
		reset()
		rows, err := tx.to.QueryContext(tx.ctx, tx.db.dialect.Replace(q.text), bind(q.args)...)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			tx.wrote = tx.wrote || !strings.HasPrefix(q.text, "SELECT")
			if err := each(rows); err != nil {
				if ctxErr := tx.ctx.Err(); ctxErr != nil {
					return ctxErr
				}
				tx.Fail(tx.db.Errorf(ErrCorrupt, "%v", err))
				return nil
			}
		}
		return rows.Err()
	})
}

func (tx *Tx) attempt(statement func() error) {
	if tx.err != nil {
		return
	}
	err := statement()
	for tx.autocommit && transient(err) && pause(tx.ctx) {
		err = statement()
	}
	if err != nil {
		tx.err = tx.db.failure(tx.ctx, err)
	}
}

// maxPause bounds the wait before another try at a locked database. SQLite's
// own busy handler is not used: it backs off until a busy writer starves it.
const maxPause = 2 * time.Millisecond

func pause(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(maxPause/4 + rand.N(maxPause*3/4)):
		return true
	}
}
