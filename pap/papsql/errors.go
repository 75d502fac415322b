package papsql

import "github.com/agentproto/agentproto/internal/sqlstore"

// A Code is a kind of failure. It is an error, for errors.Is.
type Code = sqlstore.Code

// An Error is a failure of the store, for errors.As. Its fields are Code, Detail
// and Err, which is the driver's error or the context's.
type Error = sqlstore.Error

// Kinds of failure. Each denies the request that met it.
const (
	ErrConfig      = sqlstore.ErrConfig      // a Config or a database that cannot be used
	ErrClosed      = sqlstore.ErrClosed      // use after Close
	ErrUnavailable = sqlstore.ErrUnavailable // the database failed, or did not answer in time
	ErrFull        = sqlstore.ErrFull        // the database has no room
	ErrSchema      = sqlstore.ErrSchema      // the tables are a later release's, or another protocol's
	ErrCorrupt     = sqlstore.ErrCorrupt     // a file or a row is not as it was written
)
