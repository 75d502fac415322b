package muacpsql

import "github.com/agentproto/agentproto/internal/sqlstore"

const contexts = "contexts"

var schema = &sqlstore.Schema{Protocol: "muacp", Steps: []string{version1}, Sealed: []string{contexts}}

// A retired context keeps its row, with key_id 0. next is the first sender
// sequence number that is not reserved. accepted is a [window].
const version1 = `
CREATE TABLE @contexts (
	id BYTEA NOT NULL PRIMARY KEY, peer BYTEA NOT NULL, negotiated BIGINT NOT NULL, created BIGINT NOT NULL,
	key_id BIGINT NOT NULL, sealed BYTEA NOT NULL, next BIGINT NOT NULL, accepted BYTEA NOT NULL
) WITHOUT ROWID;
CREATE INDEX @contexts_key ON @contexts (key_id)`
