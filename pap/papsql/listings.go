package papsql

import (
	"context"
	"database/sql"
	"strconv"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/market"
)

// shelf names an action and an object type; an empty object stands for any.
func shelf(action, object string) string {
	return sqlstore.Index(strconv.Itoa(len(action)) + " " + action + " " + object)
}

func operatorTally(operator pap.DID) string { return sqlstore.Index("listings of " + string(operator)) }

// PutListing implements [market.Store].
func (s *Store) PutListing(ctx context.Context, l market.Listing, q market.Quota, replace bool) (bool, error) {
	return sqlstore.Write(ctx, s.db, lockListings, func(tx *sqlstore.Tx) (bool, error) {
		var old sql.NullInt64
		switch seen := tx.Row(`SELECT seq FROM @listings WHERE hash = $1`, l.Hash).Scan(&old); {
		case seen && !replace:
			return false, nil
		case old.Valid:
			tx.Exec(`UPDATE @listings SET data = $2 WHERE hash = $1`, l.Hash, l.Data)
			return false, nil
		case tx.Tally(tallyListings) >= int64(q.Total) || tx.Tally(operatorTally(l.Operator)) >= int64(q.PerOperator):
			return false, pap.ErrLimit
		}
		tx.AddTally(tallyListings, 1)
		tx.AddTally(operatorTally(l.Operator), 1)
		seq := tx.AddTally(tallyLastListing, 1)
		tx.Exec(`INSERT INTO @listings VALUES ($1, $2, $3, $4)
			ON CONFLICT (hash) DO UPDATE SET seq = $2, operator = $3, data = $4`, l.Hash, seq, l.Operator, l.Data)
		var shelves []string
		for _, action := range l.Actions {
			shelves = append(shelves, shelf(action, ""))
			for _, object := range l.Objects {
				shelves = append(shelves, shelf(action, object))
			}
		}
		tx.InsertTerms(`@shelves (seq, shelf)`, seq, shelves)
		tx.InsertTerms(`@requires (seq, property)`, seq, indexed(l.Requires))
		return true, nil
	})
}

func indexed(values []string) []string {
	keys := make([]string, len(values))
	for i, value := range values {
		keys[i] = sqlstore.Index(value)
	}
	return keys
}

// RemoveListing implements [market.Store].
func (s *Store) RemoveListing(ctx context.Context, hash string) (bool, error) {
	return sqlstore.Write(ctx, s.db, lockListings, func(tx *sqlstore.Tx) (bool, error) {
		var seq int64
		var operator pap.DID
		if !tx.Row(`SELECT seq, operator FROM @listings WHERE hash = $1 AND seq IS NOT NULL`, hash).Scan(&seq, &operator) {
			return false, nil
		}
		tx.Exec(`UPDATE @listings SET seq = NULL, operator = NULL, data = NULL WHERE hash = $1`, hash)
		tx.Exec(`DELETE FROM @shelves WHERE seq = $1`, seq)
		tx.Exec(`DELETE FROM @requires WHERE seq = $1`, seq)
		tx.AddTally(tallyListings, -1)
		if tx.AddTally(operatorTally(operator), -1) == 0 {
			tx.Exec(`DELETE FROM @tallies WHERE name = $1`, operatorTally(operator))
		}
		return true, nil
	})
}

// maxAvailable keeps a query within the 32,766 parameters that SQLite takes.
const maxAvailable = 10_000

// Listings implements [market.Store]. It sets only Seq, Hash and Data, and
// returns [pap.ErrLimit] for more than 10,000 available properties.
func (s *Store) Listings(ctx context.Context, f market.Filter) ([]market.Listing, error) {
	if f.Satisfiable && len(f.Available) > maxAvailable {
		return nil, fault.New(pap.ErrLimit, "", "a query names up to %d available properties", maxAvailable)
	}
	var args sqlstore.Args
	page := `SELECT seq FROM @shelves s WHERE shelf = ` + args.Add(shelf(f.Action, f.Object)) + ` AND seq > ` + args.Add(f.After)
	if f.Satisfiable {
		page += ` AND NOT EXISTS (SELECT 1 FROM @requires r WHERE r.seq = s.seq`
		if len(f.Available) > 0 {
			page += ` AND property NOT IN (` + sqlstore.List(&args, indexed(f.Available)) + `)`
		}
		page += `)`
	}
	page += ` ORDER BY seq LIMIT ` + args.Add(max(f.Limit, 0))
	columns := func(l *market.Listing) []any { return []any{&l.Seq, &l.Hash, &l.Data} }
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]market.Listing, error) {
		return sqlstore.All(tx, columns, `SELECT seq, hash, data FROM @listings WHERE seq `+s.db.Among(page)+` ORDER BY seq`, args...), nil
	})
}
