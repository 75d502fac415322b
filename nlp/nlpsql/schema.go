package nlpsql

import (
	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

// Tables that Go code names. Each name also serves as the table's lock.
const (
	secrets     = "secrets"
	delegations = "delegations"
	replies     = "replies"
	uses        = "uses"
	rates       = "rates"
	tasks       = "tasks"
	audit       = "audit"
	incidents   = "incidents"
)

var schema = &sqlstore.Schema{
	Protocol: "nlp",
	Steps:    []string{version1},
	Expiring: []sqlstore.Expiring{
		{Table: replies, Key: "id"},
		{Table: rates, Key: "id, at, n"},
		{Table: "leases", Key: "id, counter"},
		{Table: uses, Key: "id"},
		{Table: "marks", Key: "id"},
		{Table: delegations, Key: "id"},
	},
	Sweep:  sweepAudit,
	Sealed: []string{secrets, delegations, replies},
	Full:   provider.ErrFull,
}

// A column doc holds a record's JSON. Indexed text is in the form of
// [sqlstore.Index]. A row whose key_id is 0 has no secret.
const version1 = `
CREATE TABLE @agents (id BYTEA NOT NULL PRIMARY KEY, uri BYTEA NOT NULL, revision BIGINT NOT NULL, doc BYTEA NOT NULL);
CREATE INDEX @agents_uri ON @agents (uri);
CREATE TABLE @grants (id BYTEA NOT NULL PRIMARY KEY, uri BYTEA NOT NULL, revoked BIGINT NOT NULL, doc BYTEA NOT NULL);
CREATE INDEX @grants_uri ON @grants (revoked, uri);

CREATE TABLE @secrets (
	id BYTEA NOT NULL PRIMARY KEY, base BYTEA NOT NULL, doc BYTEA NOT NULL, key_id BIGINT NOT NULL, sealed BYTEA NOT NULL
);
CREATE INDEX @secrets_base ON @secrets (base);
CREATE INDEX @secrets_key ON @secrets (key_id);

CREATE TABLE @delegations (
	id BYTEA NOT NULL PRIMARY KEY, parent BYTEA NOT NULL, grant_id BYTEA NOT NULL, issuer BYTEA NOT NULL,
	subject BYTEA NOT NULL, subject_uri BYTEA NOT NULL, revoked BIGINT NOT NULL, expires BIGINT NOT NULL,
	doc BYTEA NOT NULL, key_id BIGINT NOT NULL, sealed BYTEA NOT NULL
);
CREATE INDEX @delegations_parent ON @delegations (parent);
CREATE INDEX @delegations_grant ON @delegations (grant_id);
CREATE INDEX @delegations_issuer ON @delegations (issuer);
CREATE INDEX @delegations_subject ON @delegations (subject);
CREATE INDEX @delegations_subject_uri ON @delegations (subject_uri);
CREATE INDEX @delegations_expires ON @delegations (expires);
CREATE INDEX @delegations_key ON @delegations (key_id);

CREATE TABLE @uses (id BYTEA NOT NULL PRIMARY KEY, used BIGINT NOT NULL, expires BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX @uses_expires ON @uses (expires);
CREATE TABLE @leases (
	id BYTEA NOT NULL, counter BYTEA NOT NULL, expires BIGINT NOT NULL, PRIMARY KEY (id, counter)
) WITHOUT ROWID;
CREATE INDEX @leases_counter ON @leases (counter, expires);
CREATE INDEX @leases_expires ON @leases (expires);

CREATE TABLE @marks (id BYTEA NOT NULL PRIMARY KEY, value BYTEA NOT NULL, expires BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX @marks_expires ON @marks (expires);
CREATE TABLE @tasks (id BYTEA NOT NULL PRIMARY KEY, name BYTEA NOT NULL, due BIGINT NOT NULL, data BYTEA NOT NULL);
CREATE INDEX @tasks_due ON @tasks (due);

CREATE TABLE @replies (
	id BYTEA NOT NULL PRIMARY KEY, digest BYTEA NOT NULL, done BIGINT NOT NULL, expires BIGINT NOT NULL,
	key_id BIGINT NOT NULL, sealed BYTEA NOT NULL
);
CREATE INDEX @replies_expires ON @replies (expires);
CREATE INDEX @replies_key ON @replies (key_id);
CREATE TABLE @rates (
	id BYTEA NOT NULL, at BIGINT NOT NULL, n BIGINT NOT NULL, expires BIGINT NOT NULL, PRIMARY KEY (id, at, n)
) WITHOUT ROWID;
CREATE INDEX @rates_expires ON @rates (expires);

CREATE TABLE @threats (id BYTEA NOT NULL PRIMARY KEY, revision BIGINT NOT NULL, state BYTEA NOT NULL);
CREATE TABLE @incidents (seq BIGINT NOT NULL PRIMARY KEY, data BYTEA NOT NULL);

CREATE TABLE @audit (
	seq BIGINT NOT NULL PRIMARY KEY, at BIGINT NOT NULL, latest BIGINT NOT NULL, lag BIGINT NOT NULL, doc BYTEA NOT NULL
);
CREATE INDEX @audit_latest ON @audit (latest, seq);
CREATE TABLE @audit_terms (term BYTEA NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (term, seq)) WITHOUT ROWID`
