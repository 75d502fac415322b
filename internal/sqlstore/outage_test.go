package sqlstore

import (
	"context"
	"errors"
	"io"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
)

func TestALockedDatabaseDeniesAndResumes(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		d := e.New(t)
		pool := d.Open(t)
		holder, db := open(t, Config{DB: pool}, plain), impatient(t, d.Open(t))
		release := hold(t, holder, "lock")
		require.ErrorIs(t, db.Do(t.Context(), "lock", insert("denied")), ErrUnavailable)
		release()
		eventually(t, func() bool { return db.Do(t.Context(), "lock", insert("a")) == nil || len(ids(t, pool)) > 0 })
		require.Equal(t, []string{"a"}, ids(t, pool))
	})
}

func TestPostgresFreesTheLockOfAHungReplica(t *testing.T) {
	d := sqltest.Postgres.New(t)
	db, hung := open(t, Config{DB: d.Open(t)}, plain), impatient(t, d.Open(t))
	eventually(t, func() bool {
		other := errors.New("the hung replica did not get the lock in time")
		err := hung.Do(t.Context(), "lock", func(*Tx) error {
			other = db.Do(t.Context(), "lock", func(*Tx) error { return nil })
			return nil
		})
		return other == nil && errors.Is(err, ErrUnavailable)
	})
}

func TestAFullDatabaseDeniesAndResumes(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		pool, own, now := e.New(t).Open(t), errors.New("the protocol's own"), time.Now()
		pool.SetMaxOpenConns(1) // SQLite's page limit belongs to a connection
		db := open(t, Config{DB: pool, UnsafeNoSync: true}, &Schema{Protocol: "test", Steps: plain.Steps, Full: own})
		fill, free := `PRAGMA max_page_count = 12`, `PRAGMA max_page_count = 100000`
		if e == sqltest.Postgres { // which has no quota, so a trigger raises its error
			fill = `CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
				CREATE TRIGGER no_room AFTER INSERT ON test_used FOR EACH ROW WHEN (new.expires > 20) EXECUTE FUNCTION no_room()`
			free = `DROP TRIGGER no_room ON test_used`
		}
		use := func(n int) (bool, error) {
			return db.UseOnce(t.Context(), "used", contract.Hex(n), int64(n), now.AddDate(-100, 0, 0))
		}
		sqltest.Exec(t, pool, fill)
		n := 0
		first, err := use(n)
		for ; first && n < 1000; first, err = use(n) {
			n++
		}
		require.ErrorIs(t, err, ErrFull)
		require.ErrorIs(t, err, own)
		require.Len(t, ids(t, pool), n)
		require.False(t, contract.Must(use(0))(t), "a full store still knows a replay")
		sqltest.Exec(t, pool, free)
		require.True(t, contract.Must(use(n))(t))
	})
}

// relay forwards loopback connections to the server, and swallows what they send
// while cut is set.
func relay(t *testing.T, d sqltest.Database, cut *atomic.Bool) sqltest.Database {
	u := contract.Must(url.Parse(string(d)))(t)
	if u.Port() == "" {
		t.Skip("AGENTPROTO_POSTGRES names no TCP port")
	}
	listener, server := contract.Must(net.Listen("tcp", "127.0.0.1:0"))(t), u.Host
	var copying sync.WaitGroup
	pipe := func(to, from net.Conn) {
		defer to.Close()
		defer from.Close()
		defer context.AfterFunc(t.Context(), func() { from.Close() })()
		_, _ = io.Copy(lossy{to, cut}, from)
	}
	copying.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", server)
			if err != nil {
				near.Close()
				continue
			}
			copying.Go(func() { pipe(near, far) })
			copying.Go(func() { pipe(far, near) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		copying.Wait()
	})
	u.Host = listener.Addr().String()
	return sqltest.Database(u.String())
}

type lossy struct {
	to  io.Writer
	cut *atomic.Bool
}

func (l lossy) Write(p []byte) (int, error) {
	if l.cut.Load() {
		return len(p), nil
	}
	return l.to.Write(p)
}

func TestASilentServerDeniesAndResumes(t *testing.T) {
	var cut atomic.Bool
	d := sqltest.Postgres.New(t)
	pool := contract.Must(relay(t, d, &cut).Pool())(t)
	defer pool.Close()
	db := impatient(t, pool)
	cut.Store(true)
	first, err := db.UseOnce(t.Context(), "used", "denied", Never, time.Now())
	require.False(t, first)
	for _, err := range []error{err, db.Do(t.Context(), "lock", insert("denied"))} {
		require.ErrorIs(t, err, ErrUnavailable)
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
	cut.Store(false)
	db.cfg.Timeout = time.Minute
	require.NoError(t, db.Do(t.Context(), "other lock", insert("a")))
	require.Equal(t, []string{"a"}, ids(t, d.Open(t)))
}
