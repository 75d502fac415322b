package oscore

import (
	"context"
	"sync/atomic"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/internal/coap"
)

// Exchange binds a response to its request. Protecting or unprotecting a
// request fills it in, after which it can be reused for the next. It must not
// be copied: it records that the request's nonce is spent.
type Exchange struct {
	context *Context
	piv     partialIV
	role    role
	observe bool // the request registers an observation

	// done is set at a server once the request's nonce is spent, and at a
	// client once a response is accepted.
	done atomic.Bool
	// notified is one past the highest Partial IV of a notification. The
	// context's recipient lock guards it.
	notified uint64
}

type role uint8

const (
	roleNone role = iota
	roleClient
	roleServer
	roleChallenger // the request is authentic but not known to be fresh
)

func (ex *Exchange) reset(c *Context, r role, piv partialIV, observe bool) {
	ex.context, ex.role, ex.piv, ex.observe, ex.notified = c, r, piv, observe, 0
	ex.done.Store(false)
}

// Context returns the context of the exchange, which names the authenticated
// peer. It is nil if the request failed with any error but [ErrNotFresh].
func (ex *Exchange) Context() *Context { return ex.context }

// Challenge answers a request that failed with [ErrNotFresh]. It appends a
// protected 4.01 response with an Echo option, and a client then repeats its
// request with that option (appendix B.1.2). The response has the request's
// token and message ID; if the request was not confirmable, the caller gives it
// a message ID of its own.
func (ex *Exchange) Challenge(ctx context.Context, dst, request []byte) ([]byte, error) {
	if ex.role != roleChallenger {
		return nil, errorf(ErrConfig, "the exchange is not that of a request refused with ErrNotFresh")
	}
	m, err := parsePlain(request, true)
	if err != nil {
		return nil, err
	}
	if m.Code = coap.Unauthorized; m.Type == coap.Confirmable {
		m.Type = coap.Acknowledgement
	}
	var e coap.Encoder
	m.Options, m.Payload = e.Append(nil, coap.Echo, ex.context.echo[:]), nil
	return ex.context.protectResponse(ctx, dst, m, ex)
}

// aadSize holds the associated data for the longest IDs.
const aadSize = 24 + muacpcose.MaxID + muacpcose.MaxPartialIV
