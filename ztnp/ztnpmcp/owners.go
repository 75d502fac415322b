package ztnpmcp

import (
	"sync"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/ztnp"
)

const headerSession = "Mcp-Session-Id"

// owners keeps each HTTP session to the subject that opened it. Another that
// learned its ID could otherwise read its streams, or end it.
type owners struct {
	bySession sync.Map // a session's ID to its owner
}

type owner struct{ issuer, subject string }

func ownerOf(p *ztnp.VerifiedPermit) owner { return owner{p.AssertionIssuer, p.Subject} }

// claim gives a session that has no owner to p's subject, until it ends.
func (o *owners) claim(session mcp.Session, p *ztnp.VerifiedPermit) {
	s, ok := session.(*mcp.ServerSession)
	if !ok || s.ID() == "" {
		return
	}
	id := s.ID()
	if _, owned := o.bySession.LoadOrStore(id, ownerOf(p)); !owned {
		go func() {
			_ = s.Wait()
			o.bySession.Delete(id)
		}()
	}
}

// admits reports whether the session is p's subject's, or nobody's.
func (o *owners) admits(id string, p *ztnp.VerifiedPermit) bool {
	stored, owned := o.bySession.Load(id)
	return !owned || stored == ownerOf(p)
}
