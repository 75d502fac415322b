package papohttp

import "github.com/agentproto/agentproto/internal/replay"

// Remember makes g remember at most n requests.
func (g *Gateway) Remember(n int) { g.recent = replay.NewSet(n) }
