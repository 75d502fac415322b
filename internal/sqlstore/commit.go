package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"sync"
	"time"
)

const (
	// maxBatch is how many calls share a commit.
	maxBatch = 64
	// maxStreak is how long a process keeps retaking SQLite's lock before it
	// stands back for others, which can only poll.
	maxStreak = 50 * time.Millisecond
)

// A lane is the calls of this process that wait for one lock. It has no
// goroutine: whichever caller holds turn commits for them all.
type lane struct {
	begin string
	turn  chan struct{}
	// Guarded by turn.
	streakStart, lastEnd time.Time

	mu      sync.Mutex
	waiting []*job
}

type job struct {
	fn   func(*Tx) error
	done chan struct{}
	// Set before done is closed.
	err      error
	panicked any
}

// result raises a panic of fn in its own caller, whoever ran it.
func (j *job) result() error {
	if j.panicked != nil {
		panic(j.panicked)
	}
	return j.err
}

// Do is [Write] with no result.
func (db *DB) Do(ctx context.Context, lock string, fn func(*Tx) error) error {
	ctx, cancel, err := db.begin(ctx)
	if err != nil {
		return err
	}
	defer cancel()
	l, j := db.lane(lock), &job{fn: fn, done: make(chan struct{})}
	l.mu.Lock()
	l.waiting = append(l.waiting, j)
	l.mu.Unlock()
	for err == nil {
		select {
		case <-j.done:
			return j.result()
		case <-ctx.Done():
			err = db.failure(ctx, ctx.Err())
		case l.turn <- struct{}{}:
			err = db.lead(ctx, l, j)
		}
	}
	// A job that is in a batch may yet commit, so its caller waits to learn.
	for !l.withdraw(j) {
		select {
		case <-j.done:
			return j.result()
		case <-time.After(maxPause):
		}
	}
	return err
}

func (db *DB) lane(lock string) *lane {
	if !db.postgres {
		lock = "" // SQLite has one writer
	}
	l, ok := db.lanes.Load(lock)
	if !ok {
		l, _ = db.lanes.LoadOrStore(lock, &lane{begin: db.beginSQL(lock), turn: make(chan struct{}, 1)})
	}
	return l.(*lane)
}

func (l *lane) withdraw(j *job) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.waiting, j)
	if i >= 0 {
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	return i >= 0
}

func (l *lane) take() []*job {
	l.mu.Lock()
	defer l.mu.Unlock()
	batch := slices.Clone(l.waiting[:min(len(l.waiting), maxBatch)])
	l.waiting = slices.Delete(l.waiting, 0, len(batch))
	return batch
}

func (l *lane) putBack(jobs []*job) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting = slices.Insert(l.waiting, 0, jobs...)
}

// lead takes the lock, commits one batch and gives up the turn. It returns an
// error if it could not take the lock.
func (db *DB) lead(ctx context.Context, l *lane, own *job) error {
	defer func() { <-l.turn }()
	select {
	case <-own.done:
		return nil
	default:
	}
	if !db.postgres {
		l.giveWay()
		defer func() { l.lastEnd = time.Now() }()
	}
	conn, err := db.cfg.DB.Conn(ctx)
	if err != nil {
		return db.failure(ctx, err)
	}
	defer conn.Close()

	// The batch is not the leader's to cancel. SQLite waits for no network, and
	// an interrupt could reach a later statement.
	work := context.WithoutCancel(ctx)
	locking := work
	if db.postgres {
		locking = ctx
	}
	_, err = conn.ExecContext(locking, l.begin)
	for !db.postgres && transient(err) && pause(ctx) {
		_, err = conn.ExecContext(locking, l.begin)
	}
	if db.postgres {
		var cancel context.CancelFunc
		work, cancel = context.WithTimeout(work, db.cfg.Timeout)
		defer cancel()
	}
	if err != nil {
		discard(conn)
		return db.failure(ctx, err)
	}
	db.runBatch(work, conn, l)
	return nil
}

func (l *lane) giveWay() {
	switch now := time.Now(); {
	case now.Sub(l.lastEnd) > maxPause:
		l.streakStart = now
	case now.Sub(l.streakStart) > maxStreak:
		time.Sleep(maxPause)
		l.streakStart = time.Now()
	}
}

// runBatch answers no job before the commit, not even with a refusal, which may
// rest on what an earlier job wrote.
func (db *DB) runBatch(ctx context.Context, conn *sql.Conn, l *lane) {
	batch := l.take()
	failed := -1   // the job that spoils the transaction, by an error or a panic
	again := false // it lost a deadlock, and waits with the rest
	defer func() {
		if failed >= 0 {
			if _, err := conn.ExecContext(ctx, "ROLLBACK"); err != nil {
				discard(conn)
			}
			if again {
				l.putBack(batch)
				return
			}
			j := batch[failed]
			l.putBack(slices.Delete(batch, failed, failed+1))
			batch = []*job{j}
			if j.panicked = recover(); j.err == nil {
				j.err = db.Errorf(ErrUnavailable, "the call did not return")
			}
		}
		for _, j := range batch {
			close(j.done)
		}
	}()
	for i, j := range batch {
		failed, j.err = i, nil
		tx := &Tx{db: db, ctx: ctx, to: conn}
		err := j.fn(tx)
		if j.err = cmp.Or(tx.err, err); tx.err != nil || err != nil && tx.wrote {
			again = db.postgres && transient(tx.err)
			return
		}
	}
	failed = -1
	if _, err := conn.ExecContext(ctx, "COMMIT"); err != nil {
		discard(conn)
		for _, j := range batch {
			j.err = db.failure(ctx, err)
		}
	}
}

// discard closes a connection that may be inside a transaction, so that the
// pool cannot hand it out.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn })
}
