package sqlstore

import (
	"context"
	"crypto/rand"

	"golang.org/x/crypto/chacha20poly1305"
)

const (
	sealVersion = 1
	sealHeader  = 1 + chacha20poly1305.NonceSizeX
	rekeyChunk  = 100
)

// Sealed is the columns key_id and sealed of a row. The zero value is no secret.
// Data is a version byte, a random nonce and the XChaCha20-Poly1305 ciphertext.
type Sealed struct {
	KeyID int64
	Data  []byte
}

// binding ties a secret to its store and row, so that it cannot be moved to another.
// It is part of the stored format.
func (db *DB) binding(table, id string) []byte {
	store := db.schema.Protocol
	if db.cfg.Prefix != store {
		store += "/" + db.cfg.Prefix
	}
	return []byte(store + "\x00" + table + "\x00" + id)
}

// Seal encrypts the secret of one row, under the first key.
func (db *DB) Seal(table, id string, secret []byte) Sealed {
	key := db.cfg.Keys[0].secret
	data := make([]byte, sealHeader, sealHeader+len(secret)+chacha20poly1305.Overhead)
	data[0] = sealVersion
	rand.Read(data[1:])
	return Sealed{key.id, key.aead.Seal(data, data[1:], secret, db.binding(table, id))}
}

// Unseal reverses [DB.Seal]. The result is nil only for the zero Sealed, or
// when it fails the call.
func (tx *Tx) Unseal(table, id string, s Sealed) []byte {
	if s.KeyID == 0 && len(s.Data) == 0 || tx.err != nil {
		return nil
	}
	db := tx.db
	key := db.key(s.KeyID)
	if key == nil && s.KeyID != 0 {
		tx.Fail(db.missingKey(table))
		return nil
	}
	if key != nil && len(s.Data) >= sealHeader && s.Data[0] == sealVersion {
		if secret, err := key.aead.Open([]byte{}, s.Data[1:sealHeader], s.Data[sealHeader:], db.binding(table, id)); err == nil {
			return secret
		}
	}
	tx.Fail(db.Errorf(ErrCorrupt, "the row %.80q of %s_%s does not decrypt", id, db.cfg.Prefix, table))
	return nil
}

func (db *DB) key(id int64) *keySecret {
	for _, key := range db.cfg.Keys {
		if key.secret.id == id {
			return key.secret
		}
	}
	return nil
}

func (db *DB) missingKey(table string) error {
	return db.Errorf(ErrKey, "%s_%s has rows under a key that is not in Keys; keep an old key listed until Rekey has run", db.cfg.Prefix, table)
}

// keysInUse takes one step through the index for each key, however many rows it has.
func keysInUse(tx *Tx, table string) (ids []int64) {
	for id := int64(0); ; {
		if id = tx.Int(`SELECT min(key_id) FROM @`+table+` WHERE key_id > $1`, id); id == 0 {
			return ids
		}
		ids = append(ids, id)
	}
}

// checkKeys refuses a wrong key at the start, rather than at some later request.
func (db *DB) checkKeys(ctx context.Context) error {
	_, err := Read(ctx, db, func(tx *Tx) (struct{}, error) {
		for _, table := range db.schema.Sealed {
			for _, id := range keysInUse(tx, table) {
				if db.key(id) == nil {
					return struct{}{}, db.missingKey(table)
				}
			}
		}
		return struct{}{}, nil
	})
	return err
}

// Rekey encrypts under the first key every row that is under another, and counts
// them. It can run beside requests, and be run again after a failure.
func (db *DB) Rekey(ctx context.Context) (int64, error) {
	var total int64
	for _, table := range db.schema.Sealed {
		for more := true; more; {
			n, err := Write(ctx, db, "rekey", func(tx *Tx) (n int64, _ error) {
				n, more = db.rekeySome(tx, table)
				return n, nil
			})
			if total += n; err != nil {
				return total, err
			}
		}
	}
	if db.postgres {
		return total, nil
	}
	// Until a checkpoint, both of SQLite's files hold the old ciphertext.
	return Read(ctx, db, func(tx *Tx) (int64, error) {
		for busy := true; busy; {
			var frames, moved int64
			if !tx.Row(`PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &frames, &moved) || busy && !pause(tx.ctx) {
				return 0, db.Errorf(ErrUnavailable, "every row has the new key, but a reader keeps old copies in the write-ahead log; run Rekey again")
			}
		}
		return total, nil
	})
}

func (db *DB) rekeySome(tx *Tx, table string) (changed int64, more bool) {
	type row struct {
		id string
		Sealed
	}
	for _, keyID := range keysInUse(tx, table) {
		if keyID == db.cfg.Keys[0].secret.id {
			continue
		}
		query := `SELECT id, key_id, sealed FROM @` + table + ` WHERE key_id = $1 LIMIT $2` + db.skipLocked()
		for _, r := range All(tx, func(r *row) []any { return []any{&r.id, &r.KeyID, &r.Data} }, query, keyID, rekeyChunk) {
			secret := tx.Unseal(table, r.id, r.Sealed)
			fresh := db.Seal(table, r.id, secret)
			clear(secret)
			changed += tx.Exec(`UPDATE @`+table+` SET key_id = $1, sealed = $2 WHERE id = $3`, fresh.KeyID, fresh.Data, r.id)
		}
		return changed, true
	}
	return 0, false
}
