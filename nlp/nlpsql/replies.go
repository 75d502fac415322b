package nlpsql

import (
	"context"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp"
)

// Claim implements [nlp.ReplyStore].
func (s *Store) Claim(ctx context.Context, key, digest string, expires, now time.Time) (*nlp.StoredReply, error) {
	id := sqlstore.Index(key)
	return sqlstore.Step(ctx, s.db, func(tx *sqlstore.Tx) (*nlp.StoredReply, error) {
		for tx.Err() == nil { // another replica may release the entry between the two statements
			if tx.Exec(`INSERT INTO @replies VALUES ($1, $2, 0, $3, 0, $5) ON CONFLICT (id)
				DO UPDATE SET digest = $2, done = 0, expires = $3, key_id = 0, sealed = $5 WHERE @replies.expires <= $4`,
				id, digest, sqlstore.Deadline(expires), sqlstore.Micros(now), "") == 1 {
				return nil, nil
			}
			var held nlp.StoredReply
			var sealed sqlstore.Sealed
			if tx.Row(`SELECT digest, done, key_id, sealed FROM @replies WHERE id = $1 AND expires > $2`,
				id, sqlstore.Micros(now)).Scan(&held.Digest, &held.Done, &sealed.KeyID, &sealed.Data) {
				held.Reply = tx.Unseal(replies, id, sealed)
				return &held, nil
			}
		}
		return nil, tx.Err()
	})
}

// Finish implements [nlp.ReplyStore].
func (s *Store) Finish(ctx context.Context, key string, reply []byte, expires, now time.Time) error {
	id := sqlstore.Index(key)
	var sealed sqlstore.Sealed
	if len(reply) > 0 {
		sealed = s.db.Seal(replies, id, reply)
	}
	_, err := s.db.Exec(ctx, `UPDATE @replies SET done = 1, expires = $2, key_id = $3, sealed = $4 WHERE id = $1 AND expires > $5`,
		id, sqlstore.Deadline(expires), sealed.KeyID, sealed.Data, sqlstore.Micros(now))
	return err
}

// Release implements [nlp.ReplyStore].
func (s *Store) Release(ctx context.Context, key string) error {
	_, err := s.db.Exec(ctx, `DELETE FROM @replies WHERE id = $1 AND done = 0`, sqlstore.Index(key))
	return err
}
