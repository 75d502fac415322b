// Package outbound holds a caller's request to the Permit that it issued, across
// the attempts to send that request.
package outbound

import (
	"context"
	"reflect"

	"github.com/agentproto/agentproto/ztnp"
)

// A Check belongs to one request. The zero value has passed nothing.
type Check struct{ passed *ztnp.VerifiedPermit }

// Authorize precedes each attempt. It skips a Permit on the same terms as the one
// that the request has passed, so that a repeat counts once against a rate limit.
func (c *Check) Authorize(ctx context.Context, r *ztnp.Requester, p *ztnp.VerifiedPermit, op ztnp.Operation) error {
	if old := c.passed; old != nil && p != nil && old.AssertionHash == p.AssertionHash && reflect.DeepEqual(old.Constraints, p.Constraints) {
		return nil
	}
	err := r.Authorize(ctx, p, op)
	if err == nil {
		c.passed = p
	}
	return err
}
