package nlp

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// repeatWait is how long a repeat waits for its original to finish, before it
// is told to come back.
const repeatWait = 20 * time.Second

// reasonInProgress marks that refusal, so that a [Client] keeps asking.
const reasonInProgress = "in_progress"

// retention outlasts the time in which a message's timestamp is acceptable.
func (s *Server) retention() time.Duration {
	return max(2*s.limits.ClockSkew, 10*time.Minute) + time.Second
}

func hashText(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:])
}

// replyKeys returns the names under which the request may have been seen. A
// message ID is unique in the world (§3.3); a request ID only to its caller.
func (x *exchange) replyKeys(enveloped bool) []string {
	var keys []string
	if enveloped {
		keys = append(keys, hashText("message "+x.request.ID))
	}
	if r, ok := x.request.Payload.(*ActionRequest); ok && r.RequestID != "" {
		keys = append(keys, hashText("request "+callerKey(x.caller)+r.RequestID))
	}
	return keys
}

// digest stands for who asks for what. It leaves out what a sender renews when
// it tries again: the timestamp, the binding proof and the attestation.
func (x *exchange) digest() (string, error) {
	p := x.request.Payload
	switch r := p.(type) {
	case *ActionRequest:
		p = &ActionRequest{RequestID: r.RequestID, Action: r.Action, DelegationTokenID: r.DelegationTokenID}
	case *DelegationRequest:
		c := *r
		c.BindingProof = ""
		p = &c
	}
	data, err := marshal(p)
	if err != nil {
		return "", malformed(err)
	}
	return hashText(callerKey(x.caller) + string(p.MessageType()) + string(data)), nil
}

// once answers the request, unless it has been seen under one of keys.
func (x *exchange) once(ctx context.Context, keys []string) *Message {
	digest, err := x.digest()
	if err != nil {
		return x.refuse(err)
	}
	for i, key := range keys {
		held, err := x.claim(ctx, key, digest)
		if err != nil {
			x.release(ctx, keys[:i])
			return x.refuse(err)
		}
		if held != nil {
			reply := x.repeat(held, digest)
			if i > 0 {
				data, _ := reply.Encode()
				x.finish(ctx, keys[:i], data)
			}
			return reply
		}
	}
	reply, data := x.answer(ctx)
	if postponed(reply.Payload) {
		x.release(ctx, keys)
		return reply
	}
	if holdsCredential(reply.Payload) {
		data = nil
	}
	x.finish(ctx, keys, data)
	return reply
}

// claim takes key and returns nil, or returns the entry that has it. It waits
// for an original that is still being handled, here or on another replica.
func (x *exchange) claim(ctx context.Context, key, digest string) (*StoredReply, error) {
	var waited time.Duration
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		now := x.now()
		storeCtx, cancel := context.WithTimeout(ctx, storeTimeout)
		held, err := x.replies.Claim(storeCtx, key, digest, now.Add(handlerTimeout+x.retention()), now)
		cancel()
		if err != nil {
			return nil, x.storeFault(x.event, err)
		}
		if held == nil || held.Done || held.Digest != digest {
			return held, nil
		}
		if waited += pause; waited > repeatWait || sleep(ctx, pause) != nil {
			return nil, unavailable("an earlier copy of this request is still being handled", nil).With("reason", reasonInProgress)
		}
	}
}

// repeat answers a request that has been seen. §3.5 asks both for the same
// reply and for NL-E802: the first goes to the same caller with the same
// content, and the second to everything else.
func (x *exchange) repeat(held *StoredReply, digest string) *Message {
	why := "this ID has been used for another request"
	if held.Digest == digest {
		if reply, err := ParseMessage(held.Reply); err == nil {
			if reply.CorrelationID != x.request.ID {
				reply = NewMessage(reply.Payload, x.now())
				reply.CorrelationID = x.request.ID
			}
			if _, err := x.encode(reply); err == nil {
				x.report(EventRepeat, nil)
				return reply
			}
		}
		why = "this request has been handled, and its reply cannot be sent again"
	}
	e := &Error{Code: ErrReplay, Detail: why}
	x.report(EventReplay, e)
	return x.refuse(e)
}

// finish stores a reply. If that fails the claim still stands, so the request
// cannot run again, and the caller still gets its answer.
func (x *exchange) finish(ctx context.Context, keys []string, reply []byte) {
	now := x.now()
	x.settle(ctx, keys, func(ctx context.Context, key string) error {
		return x.replies.Finish(ctx, key, reply, now.Add(x.retention()), now)
	})
}

func (x *exchange) release(ctx context.Context, keys []string) {
	x.settle(ctx, keys, x.replies.Release)
}

// settle calls f for each key, even if the caller has gone.
func (x *exchange) settle(ctx context.Context, keys []string, f func(context.Context, string) error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	for _, key := range keys {
		if err := f(ctx, key); err != nil {
			x.report(EventFault, err)
		}
	}
}

// postponed reports a reply which says that nothing was done, and when to ask again.
func postponed(p Payload) bool {
	switch p := p.(type) {
	case *Error:
		return p.RetryAfter() > 0
	case *ActionResponse:
		return p.Status == StatusDenied && p.Error != nil && postponed(p.Error)
	case *FederatedResponse:
		return postponed(&p.ActionResponse)
	}
	return false
}

func holdsCredential(p Payload) bool {
	switch p := p.(type) {
	case *AgentRegisterAck:
		return true
	case *DelegationResponse:
		return !p.BindingKey.IsZero()
	}
	return false
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
