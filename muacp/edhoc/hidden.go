package edhoc

import "github.com/agentproto/agentproto/internal/redacted"

// hidden, embedded, makes its holder print as a placeholder.
type hidden = redacted.Value
