package oscore

import (
	"context"
	"encoding/hex"
	"errors"
	"time"
)

// ID names a context in a [Store]. It is a one-way hash of the sender's key and
// nonce space, so two contexts that could repeat each other's nonces have the
// same ID. It is not secret, and is the same in every release.
type ID [32]byte

// String returns the ID in hexadecimal.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Record is a stored context.
type Record struct {
	ID   ID
	Peer string
	// Material is secret. A durable store keeps the result of its
	// MarshalBinary, encrypted.
	Material Material
	// Negotiated says that a key exchange produced the secret, so that it can
	// never be presented again.
	Negotiated bool
	// Credential is as in [Config]. A store that lost it would leave the keys
	// trusted for good.
	Credential [32]byte
	// Created is kept to the microsecond or better.
	Created time.Time
}

// AcceptWindow is how far below the highest accepted sequence number
// [Store.Accept] still tells new numbers from old.
const AcceptWindow = 1024

// Store keeps one endpoint's contexts and counters. The two ends of a context
// use different stores.
//
// Each method is atomic among all users of the store, and a durable store
// commits before it returns. Errors named here are matched with errors.Is; any
// other is reported as [ErrUnavailable], and the message is refused.
type Store interface {
	// Create adds a record, with its counter at 0 and no number accepted. If
	// the ID is present, even as a retired one, it changes nothing and returns
	// ErrConflict: of any number of racing calls, exactly one succeeds.
	Create(ctx context.Context, r Record) error

	// Lookup returns a record, or ErrNoState, or ErrRetired.
	Lookup(ctx context.Context, id ID) (Record, error)

	// List returns the records that are not retired, by ascending Created.
	List(ctx context.Context) ([]Record, error)

	// Reserve adds n to the counter and returns its former value. The caller
	// alone may use the n sender sequence numbers from there. The counter
	// never falls, and Reserve never creates one: it returns ErrNoState or
	// ErrRetired as Lookup does. n is from 1 to 2^20.
	Reserve(ctx context.Context, id ID, n uint64) (first uint64, err error)

	// Accept records a sequence number of the peer, below 2^40. It returns
	// ErrReplay if seq was accepted before, or if seq+AcceptWindow is at most
	// the highest accepted; and ErrNoState or ErrRetired as Lookup does. It is
	// called only for contexts that are configured as Shared.
	Accept(ctx context.Context, id ID, seq uint64) error

	// Retire erases a record's material. A Negotiated record is deleted whole.
	// Of any other the ID is kept for good, so that the secret cannot return
	// with a new counter. An unknown or retired ID is not an error.
	Retire(ctx context.Context, id ID) error
}

// storeError keeps the outcomes that the contract names apart from failures.
func storeError(err error) error {
	for _, code := range []Code{ErrNoState, ErrRetired, ErrConflict, ErrReplay} {
		if errors.Is(err, code) {
			return &Error{Code: code}
		}
	}
	return &Error{Code: ErrUnavailable, Err: err}
}
