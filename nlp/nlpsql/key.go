package nlpsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
)

// A Key encrypts secrets at rest. It prints as a placeholder.
type Key = sqlstore.Key

// NewKey returns the key for 32 random bytes, which it does not keep.
func NewKey(secret []byte) (Key, error) { return schema.NewKey(secret) }

// ParseKeys reads a file with one key on each line, in hex or base64, as
// "openssl rand -hex 32" writes it. It skips blank lines and what follows a #.
func ParseKeys(file []byte) ([]Key, error) { return schema.ParseKeys(file) }

// Rekey encrypts under the first of Config.Keys every row that is under another,
// and returns how many there were. It can run beside requests, and again after a
// failure.
//
// To rotate, give every replica the new key last, then give every replica the
// new key first, then call Rekey once. The old key can then be dropped.
func (s *Store) Rekey(ctx context.Context) (int64, error) { return s.db.Rekey(ctx) }
