package pap

import "github.com/agentproto/agentproto/internal/redacted"

// hidden, embedded in a struct, makes it print as a placeholder.
type hidden = redacted.Value
