package ztnpsql

import "github.com/agentproto/agentproto/internal/sqlstore"

var schema = &sqlstore.Schema{
	Protocol: "ztnp",
	Steps:    []string{version1},
	Expiring: []sqlstore.Expiring{
		{Table: "used", Key: "id"},
		{Table: "revocations", Key: "subject, assertion"},
	},
}

// A retired subject keeps its row, with no record, so that one primary key
// settles a race between enrolling and revoking.
const version1 = `
CREATE TABLE @used (id BYTEA NOT NULL PRIMARY KEY, expires BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX @used_expires ON @used (expires);

CREATE TABLE @subjects (subject BYTEA NOT NULL PRIMARY KEY, record BYTEA);

CREATE TABLE @revocations (
	subject BYTEA NOT NULL, assertion BYTEA NOT NULL, expires BIGINT NOT NULL,
	PRIMARY KEY (subject, assertion)
) WITHOUT ROWID;
CREATE INDEX @revocations_expires ON @revocations (expires)`
