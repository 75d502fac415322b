package papsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/market"
)

func (s *Store) peers(ctx context.Context, where string, args ...any) ([]market.Peer, error) {
	columns := func(p *market.Peer) []any {
		return []any{&p.DID, &p.Endpoint, &p.Status, sqlstore.Time(&p.Since), sqlstore.Time(&p.LastSync), sqlstore.JSON(&p.Vouches)}
	}
	return sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]market.Peer, error) {
		return sqlstore.All(tx, columns, `SELECT did, endpoint, status, since, last_sync, vouches FROM @peers `+where, args...), nil
	})
}

// Peer implements [market.PeerStore].
func (s *Store) Peer(ctx context.Context, did pap.DID) (market.Peer, bool, error) {
	found, err := s.peers(ctx, `WHERE did = $1`, did)
	if len(found) == 0 {
		return market.Peer{}, false, err
	}
	return found[0], true, nil
}

// Peers implements [market.PeerStore].
func (s *Store) Peers(ctx context.Context) ([]market.Peer, error) {
	return s.peers(ctx, `ORDER BY did`)
}

func putPeer(tx *sqlstore.Tx, p market.Peer) {
	vouches := []byte("null")
	if len(p.Vouches) > 0 {
		vouches = sqlstore.Encode(tx, p.Vouches)
	}
	tx.Exec(`INSERT INTO @peers VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (did) DO UPDATE SET endpoint = $2, status = $3, since = $4, last_sync = $5, vouches = $6`,
		p.DID, p.Endpoint, p.Status, sqlstore.Micros(p.Since), sqlstore.Micros(p.LastSync), vouches)
}

// PutPeer implements [market.PeerStore].
func (s *Store) PutPeer(ctx context.Context, p market.Peer) error {
	return s.db.Do(ctx, lockPeers, func(tx *sqlstore.Tx) error {
		putPeer(tx, p)
		return nil
	})
}

// AddCandidate implements [market.PeerStore].
func (s *Store) AddCandidate(ctx context.Context, p market.Peer, limit int, stale time.Time) (bool, error) {
	cutoff := sqlstore.Deadline(stale)
	return sqlstore.Write(ctx, s.db, lockPeers, func(tx *sqlstore.Tx) (bool, error) {
		known := tx.Int(`SELECT 1 FROM @peers WHERE did = $1 AND (status <> $2 OR since >= $3)`, p.DID, market.PeerCandidate, cutoff) == 1
		if !known && tx.Int(`SELECT count(*) FROM @peers WHERE status = $1 AND since >= $2`, market.PeerCandidate, cutoff) >= int64(limit) {
			return false, pap.ErrLimit
		}
		tx.Exec(`DELETE FROM @peers WHERE status = $1 AND since < $2`, market.PeerCandidate, cutoff)
		if !known {
			putPeer(tx, p)
		}
		return !known, nil
	})
}

// AdmitPeer implements [market.PeerStore].
func (s *Store) AdmitPeer(ctx context.Context, p market.Peer, limit, budget int, since time.Time) error {
	return s.db.Do(ctx, lockPeers, func(tx *sqlstore.Tx) error {
		if tx.Int(`SELECT 1 FROM @peers WHERE did = $1 AND status <> $2`, p.DID, market.PeerCandidate) == 1 {
			return market.ErrPeerExists
		}
		if tx.Int(`SELECT count(*) FROM @peers WHERE status <> $1`, market.PeerCandidate) >= int64(limit) {
			return pap.ErrLimit
		}
		for _, v := range p.Vouches {
			if tx.Int(`SELECT count(*) FROM @vouches WHERE voucher = $1 AND at > $2`, v.Voucher, sqlstore.Micros(since)) >= int64(budget) {
				return market.ErrVouchBudget
			}
		}
		for _, v := range p.Vouches {
			tx.Exec(`DELETE FROM @vouches WHERE voucher = $1 AND at <= $2`, v.Voucher, sqlstore.Micros(since.Add(-sqlstore.Grace)))
			tx.Exec(`INSERT INTO @vouches VALUES ($1, $2)`, v.Voucher, sqlstore.Micros(p.Since))
		}
		putPeer(tx, p)
		return nil
	})
}

// MarkSynced implements [market.PeerStore].
func (s *Store) MarkSynced(ctx context.Context, did pap.DID, at time.Time) error {
	_, err := s.db.Exec(ctx, `UPDATE @peers SET last_sync = $2 WHERE did = $1`, did, sqlstore.Micros(at))
	return err
}

// RemovePeer implements [market.PeerStore].
func (s *Store) RemovePeer(ctx context.Context, did pap.DID) (bool, error) {
	return sqlstore.Write(ctx, s.db, lockPeers, func(tx *sqlstore.Tx) (bool, error) {
		return tx.Exec(`DELETE FROM @peers WHERE did = $1`, did) == 1, nil
	})
}
