package sqlstore

import (
	"context"
	"database/sql"
	"time"
)

const (
	// Grace is how long a row outlasts its deadline, for replicas whose clocks
	// are behind.
	Grace = 5 * time.Minute
	// purgeChunk is how many rows one transaction deletes, so that requests get
	// the lock in between.
	purgeChunk = 1000
)

// Expiring describes a table that has an indexed column expires.
type Expiring struct {
	Table string
	Key   string // the columns of the primary key
}

// Purge deletes the rows that expired over [Grace] ago, and counts them.
func (db *DB) Purge(ctx context.Context) (int64, error) {
	cutoff := Micros(db.cfg.Now().Add(-Grace))
	var total int64
	for _, e := range db.schema.Expiring {
		n, err := db.drain(ctx, func(tx *Tx) int64 { return e.purge(tx, cutoff) })
		if total += n; err != nil {
			return total, err
		}
	}
	n, err := db.Sweep(ctx)
	return total + n, err
}

// Sweep is the part of [DB.Purge] that runs Schema.Sweep.
func (db *DB) Sweep(ctx context.Context) (int64, error) {
	if db.schema.Sweep == nil {
		return 0, nil
	}
	return db.drain(ctx, db.schema.Sweep)
}

func (db *DB) drain(ctx context.Context, chunk func(*Tx) int64) (total int64, _ error) {
	for {
		n, err := Write(ctx, db, "purge", func(tx *Tx) (int64, error) { return chunk(tx), nil })
		if total += n; n == 0 {
			return total, err
		}
	}
}

func (e Expiring) purge(tx *Tx, cutoff int64) int64 {
	var latest sql.NullInt64
	tx.Row(`SELECT max(expires) FROM @`+e.Table+` WHERE expires <= $1`, cutoff).Scan(&latest)
	if !latest.Valid {
		return 0
	}
	// The horizon is a row's deadline and not the clock's reading, so a clock
	// that is years ahead shuts out requests only until the last such deadline.
	tx.Exec(`INSERT INTO @tallies VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET total = $2 WHERE @tallies.total < $2`, "purged "+e.Table, latest.Int64)
	return tx.Exec(`DELETE FROM @`+e.Table+` WHERE expires <= $1 AND (`+e.Key+`) IN
		(SELECT `+e.Key+` FROM @`+e.Table+` WHERE expires <= $1 LIMIT $2`+tx.db.skipLocked()+`)`, latest.Int64, purgeChunk)
}

// MayHavePurged reports whether a row of table with this deadline could have
// been deleted, by any replica's clock. Its absence then proves nothing.
func (tx *Tx) MayHavePurged(table string, expires int64) bool {
	return tx.Int(`SELECT 1 FROM @tallies WHERE name = $1 AND total >= $2`, "purged "+table, expires) == 1
}

func (db *DB) keepPurging(ctx context.Context) {
	ticker := time.NewTicker(db.cfg.PurgeEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if _, err := db.Purge(ctx); err != nil && !db.closed.Load() {
			db.cfg.Logger.WarnContext(ctx, "expired rows were not purged", "prefix", db.cfg.Prefix, "error", err)
		} else if err := db.checkHorizons(ctx); err != nil && !db.closed.Load() {
			db.cfg.Logger.WarnContext(ctx, "new values may be refused as used", "prefix", db.cfg.Prefix, "error", err)
		}
	}
}

// checkHorizons finds a purge of rows that by this clock were live. Callers of
// [Tx.MayHavePurged] then refuse what is new, and cannot say why.
func (db *DB) checkHorizons(ctx context.Context) error {
	_, err := Read(ctx, db, func(tx *Tx) (struct{}, error) {
		for _, e := range db.schema.Expiring {
			if horizon := tx.Tally("purged " + e.Table); horizon > Micros(db.cfg.Now()) {
				return struct{}{}, db.Errorf(ErrUnavailable, "%s_%s was purged up to %s; a replica's clock was ahead, or this one is behind",
					db.cfg.Prefix, e.Table, time.UnixMicro(horizon).UTC().Format(time.RFC3339))
			}
		}
		return struct{}{}, nil
	})
	return err
}

// UseOnce records id in a table of (id, expires), and reports whether this is
// its first use. It reports false when it can no longer tell.
func (db *DB) UseOnce(ctx context.Context, table, id string, expires int64, now time.Time) (bool, error) {
	return Step(ctx, db, func(tx *Tx) (bool, error) {
		// The horizon is read second: if a purge made room for this row, it has
		// committed by then.
		return tx.Exec(`INSERT INTO @`+table+` VALUES ($1, $2)
			ON CONFLICT (id) DO UPDATE SET expires = $2 WHERE @`+table+`.expires <= $3 AND @`+table+`.expires < $2`,
			Index(id), expires, Micros(now)) == 1 && !tx.MayHavePurged(table, expires), nil
	})
}
