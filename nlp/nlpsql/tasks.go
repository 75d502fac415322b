package nlpsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

// PutTask implements [provider.Store].
func (s *Store) PutTask(ctx context.Context, task provider.Task) error {
	return s.db.Do(ctx, tasks, func(tx *sqlstore.Tx) error {
		tx.Exec(`INSERT INTO @tasks VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET due = $3, data = $4`,
			sqlstore.Index(task.ID), task.ID, sqlstore.Micros(task.Due), task.Data)
		return nil
	})
}

// ClaimTasks implements [provider.Store].
func (s *Store) ClaimTasks(ctx context.Context, now, retryAt time.Time, limit int) ([]provider.Task, error) {
	columns := func(t *provider.Task) []any { return []any{&t.ID, &t.Data} }
	return sqlstore.Write(ctx, s.db, tasks, func(tx *sqlstore.Tx) ([]provider.Task, error) {
		due := sqlstore.All(tx, columns, `SELECT name, data FROM @tasks WHERE due <= $1 ORDER BY due LIMIT $2`, sqlstore.Micros(now), max(limit, 0))
		for i := range due {
			due[i].Due = retryAt
			tx.Exec(`UPDATE @tasks SET due = $2 WHERE id = $1`, sqlstore.Index(due[i].ID), sqlstore.Deadline(retryAt))
		}
		return due, nil
	})
}

// DeleteTask implements [provider.Store].
func (s *Store) DeleteTask(ctx context.Context, id string) error {
	_, err := s.db.Exec(ctx, `DELETE FROM @tasks WHERE id = $1`, sqlstore.Index(id))
	return err
}
