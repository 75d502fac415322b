package nlp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"time"
)

// repeatWindow is the five minutes for which any provider remembers a message
// ID (§3.5), less time for the repeat to arrive. A later one could run again.
const repeatWindow = 5*time.Minute - 30*time.Second

// A delivery is what the attempts to send one request have shown.
type delivery struct {
	failures int
	// doubt is the first failure that leaves open whether the request ran.
	doubt error
	// known is the last time at which it is safe to repeat a request in doubt.
	known time.Time
}

// deliver sends a request until it is answered or must be given up.
func (c *Client) deliver(ctx context.Context, request Payload) (Payload, error) {
	first := NewMessage(request, c.cfg.Now())
	var d delivery
	for {
		m, err := c.envelop(ctx, first.ID, request)
		if err != nil {
			return nil, cmp.Or(d.unanswered(), err)
		}
		if d.doubt != nil && m.Timestamp.After(d.known) {
			return nil, d.unanswered()
		}
		reply, err := c.roundTrip(ctx, m)
		if err == nil {
			return reply, nil
		}
		if c.ctx.Err() != nil {
			return nil, errClosed()
		}
		d.note(err, m.Timestamp.Time, first.Timestamp.Add(patience(request)))
		wait, again := c.retryDelay(err, m.Version, d.failures)
		if deadline, ok := ctx.Deadline(); !again || d.failures == c.cfg.Attempts || ok && time.Until(deadline) < wait {
			// "Try again later" is no answer to a request that may have run.
			if d.doubt != nil && wait > 0 {
				return nil, d.unanswered()
			}
			if d.doubt != nil && atTheDoor(err) {
				// Only the text is kept, since the code would say that nothing was done.
				return nil, fmt.Errorf("%w; a later attempt was refused: %s", d.unanswered(), err.Error())
			}
			return nil, err
		}
		c.cfg.Logger.Debug("nlp: sending again", "message_id", m.ID, "wait", wait, "err", err)
		if ctx.Err() != nil || sleep(ctx, wait) != nil {
			return nil, context.Cause(ctx)
		}
	}
}

// note records the failure of the attempt made at sent. Until overdue, word
// that an earlier attempt is still running is no failure.
func (d *delivery) note(err error, sent, overdue time.Time) {
	e, answered := refusalIn(err)
	running := answered && string(e.Fields["reason"]) == `"`+reasonInProgress+`"`
	if !running || sent.After(overdue) {
		d.failures++
	}
	if running || d.doubt == nil {
		d.known = sent.Add(repeatWindow)
	}
	if d.doubt == nil && (running || !answered && !unsent(err)) {
		d.doubt = err
	}
}

// atTheDoor reports a refusal that a provider makes before it looks for the
// message ID, and that so says nothing of an earlier attempt.
func atTheDoor(err error) bool {
	e, ok := refusalIn(err)
	return ok && (strings.HasPrefix(string(e.Code), "NL-E1") || slices.Contains([]Code{
		ErrRevokedByDetection, ErrUnknownTrustDomain, ErrAgreementExpired, ErrTimestamp,
	}, e.Code))
}

// unsent reports whether err shows that an attempt never left this host.
func unsent(err error) bool {
	op, failed := errors.AsType[*net.OpError](err)
	_, distrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return failed && op.Op == "dial" || distrusted || errors.Is(err, ErrConfig)
}

// unanswered returns the error for a request in doubt, and otherwise nil.
func (d *delivery) unanswered() error {
	if e, ok := refusalIn(d.doubt); ok {
		return fmt.Errorf("nlp: no reply came, and the request may yet be carried out: %s", printable(e.Detail))
	}
	if d.doubt != nil {
		return fmt.Errorf("nlp: no reply came, and the request may have been carried out: %w", d.doubt)
	}
	return nil
}

// patience is how long one attempt may take: the action's own time, and two
// minutes more (§11.6).
func patience(p Payload) time.Duration {
	var action *Action
	switch p := p.(type) {
	case *ActionRequest:
		action = &p.Action
	case *FederatedAction:
		action = &p.Action
	}
	var longest time.Duration
	for depth := 0; action != nil && depth < maxActionNesting; depth++ {
		longest, action = max(longest, action.Timeout()), action.DelegatedAction
	}
	return longest + 2*time.Minute
}

// retryDelay says whether to send a request again after err, and when.
func (c *Client) retryDelay(err error, sentVersion string, failures int) (time.Duration, bool) {
	e, ok := refusalIn(err)
	switch {
	case !ok:
		wait := 50 * time.Millisecond << min(failures, 7)
		return wait + rand.N(wait/2), !errors.Is(err, ErrClosed) && !errors.Is(err, ErrConfig)
	case e.Code == ErrVersionMismatch:
		return 0, c.negotiate(e, sentVersion)
	}
	wait := e.RetryAfter()
	return wait, wait > 0 && wait <= c.cfg.MaxRetryWait
}

// negotiate moves to a minor version that the provider lists, since it must
// understand the messages of 1.0 (§5.2).
func (c *Client) negotiate(e *Error, refused string) bool {
	var versions []string
	if unmarshal(e.Fields["supported_versions"], &versions) != nil {
		return false
	}
	for _, v := range versions {
		if v != refused && compatibleVersion.MatchString(v) {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.version = v
			return true
		}
	}
	return false
}
