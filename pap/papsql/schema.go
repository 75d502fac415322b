package papsql

import (
	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/pap"
)

var schema = &sqlstore.Schema{
	Protocol: "pap",
	Steps:    []string{version1},
	Expiring: []sqlstore.Expiring{{Table: "nonces", Key: "id"}, {Table: "spent", Key: "id"}},
	Full:     pap.ErrBusy,
}

// Locks. A lock is held until its commit is visible, so the numbers that are
// given out under it become visible in order.
const (
	lockListings = "listings"
	lockPeers    = "peers"
	lockRecovery = "recovery"
)

// Tallies.
const (
	tallyLastListing = "last listing"
	tallyListings    = "listings"
	tallyPrincipals  = "principals"
)

// A removed listing keeps its hash, and has no seq. shelves has a row for each
// query that can find a listing; see [shelf].
const version1 = `
CREATE TABLE @nonces (id BYTEA NOT NULL PRIMARY KEY, expires BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX @nonces_expires ON @nonces (expires);
CREATE TABLE @spent (id BYTEA NOT NULL PRIMARY KEY, expires BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX @spent_expires ON @spent (expires);

CREATE TABLE @listings (hash BYTEA NOT NULL PRIMARY KEY, seq BIGINT, operator BYTEA, data BYTEA);
CREATE UNIQUE INDEX @listings_seq ON @listings (seq);
CREATE TABLE @shelves (shelf BYTEA NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (shelf, seq)) WITHOUT ROWID;
CREATE INDEX @shelves_seq ON @shelves (seq);
CREATE TABLE @requires (seq BIGINT NOT NULL, property BYTEA NOT NULL, PRIMARY KEY (seq, property)) WITHOUT ROWID;

CREATE TABLE @peers (
	did BYTEA NOT NULL PRIMARY KEY, endpoint BYTEA NOT NULL, status BYTEA NOT NULL,
	since BIGINT NOT NULL, last_sync BIGINT NOT NULL, vouches BYTEA NOT NULL
);
CREATE TABLE @vouches (voucher BYTEA NOT NULL, at BIGINT NOT NULL);
CREATE INDEX @vouches_voucher ON @vouches (voucher, at);

CREATE TABLE @recovery (
	principal BYTEA NOT NULL PRIMARY KEY, mandate_hash BYTEA NOT NULL, created BIGINT NOT NULL,
	position BIGINT NOT NULL, data BYTEA NOT NULL
);
CREATE INDEX @recovery_position ON @recovery (position)`
