package nlp

import (
	"context"
	"time"
)

// A ReplyStore remembers which requests have been taken up and what they were
// answered, so that none runs twice (§3.5). Replicas that share one give that
// guarantee together. Each method is atomic and safe for concurrent use. An
// entry is live while now is before its expiry; one that is not live counts as
// absent. Keys and digests are 64 hex digits.
type ReplyStore interface {
	// Claim returns the live entry under key, unchanged. If there is none, it
	// stores one with digest that is not Done, and returns nil: of any number of
	// concurrent calls, exactly one does. A store with no room returns an
	// error; it never forgets a live entry.
	Claim(ctx context.Context, key, digest string, expires, now time.Time) (*StoredReply, error)
	// Finish marks the live entry under key Done, and sets its reply, which may
	// be empty, and its expiry. It does nothing if there is no such entry.
	Finish(ctx context.Context, key string, reply []byte, expires, now time.Time) error
	// Release removes the entry under key, unless it is Done.
	Release(ctx context.Context, key string) error
}

// A StoredReply is an entry of a [ReplyStore].
type StoredReply struct {
	// Digest stands for the caller and the content of the request.
	Digest string
	// Done is false while the request is being handled.
	Done bool
	// Reply is an encoded [Message]: redacted output, never a credential. A
	// store that is short of room may drop it, and a repeat then gets [ErrReplay].
	Reply []byte
}

// A RateStore counts requests in sliding windows (§9.4). Replicas that share
// one share their limits. It is safe for concurrent use.
type RateStore interface {
	// Take atomically counts one request under key at now, if fewer than limit
	// have been counted later than now minus window. A refusal is not counted.
	// limit is positive, and may differ between calls for one key. A key is
	// UTF-8 text with no NUL.
	Take(ctx context.Context, key string, limit int, window time.Duration, now time.Time) (RateStatus, error)
}

// A RateStatus is the state of one rate limit after a request.
type RateStatus struct {
	Allowed bool
	Limit   int
	// Remaining is how many more requests would be allowed now.
	Remaining int
	// Reset is when Remaining next grows: when the oldest request leaves the
	// window or, past a lowered limit, enough of the oldest do.
	Reset time.Time
}
