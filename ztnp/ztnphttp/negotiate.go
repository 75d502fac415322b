package ztnphttp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"

	"github.com/agentproto/agentproto/ztnp"
)

// errConnLost marks a failure that came before the request was sent, and that
// another connection may not have.
var errConnLost = errors.New("the connection was lost")

func connLost(cause error) error {
	return unavailable("the negotiation", fmt.Errorf("%w: %w", errConnLost, cause))
}

// untraced keeps a negotiation out of the httptrace of the request that needed it.
type untraced struct{ context.Context }

func (u untraced) Value(key any) any {
	v := u.Context.Value(key)
	if _, trace := v.(*httptrace.ClientTrace); trace {
		return nil
	}
	return v
}

// negotiate runs the caller's end on c, and reserves a request for after it, in
// place of the one reserved there.
//
// A server without ZTNP may close the connection that it was asked on. So once one
// has shown itself, s does not ask on a new connection; the adoption posture decides as before.
func (t *Transport) negotiate(ctx context.Context, c *conn, s *sending) (*ztnp.Negotiation, error) {
	ctx, cancel := context.WithTimeout(untraced{ctx}, t.cfg.NegotiationTimeout)
	defer cancel()
	roles := ztnp.Config{Requester: t.cfg.Requester, Prover: t.cfg.Prover}
	if roles.Requester != nil {
		roles.Peer = t.cfg.Peer(c.to.scheme + "://" + c.to.authority)
	}
	reserved := true // until the first message uses the place
	n, err := ztnp.NewCaller(roles, c.channel)
	if err != nil {
		c.Release()
		return nil, err
	}
	// Step always moves on or fails, so a server cannot keep this going.
	var in ztnp.Message
	for first := true; ; first = false {
		out, err := n.Step(ctx, in)
		if err != nil {
			if reserved {
				c.Release()
			} else if out.Type != "" {
				_, _ = c.exchange(ctx, out, false) // a courtesy, so that the server learns why
			}
			return nil, err
		}
		if n.Done() {
			if reserved {
				return n, nil
			}
			return n, c.reserve()
		}
		if first && s.dialed && s.unspoken {
			continue
		}
		reserved = false
		if in, err = c.exchange(ctx, out, first); err != nil {
			return nil, err
		}
		s.unspoken = in.Type == ""
	}
}

func (c *conn) reserve() error {
	if err := c.Reserve(); err != nil {
		return connLost(err)
	}
	return nil
}

// exchange posts one message, and returns the reply. The reply to the first is the
// zero Message if the server does not speak ZTNP.
func (c *conn) exchange(ctx context.Context, out ztnp.Message, first bool) (ztnp.Message, error) {
	req := &http.Request{
		Method: http.MethodPost, Host: c.to.host,
		URL:    &url.URL{Scheme: c.to.scheme, Host: c.to.authority, Path: messagePath(out.Type)},
		Header: http.Header{"Content-Type": {"application/json"}},
		Body:   io.NopCloser(bytes.NewReader(out.Body)), ContentLength: int64(len(out.Body)),
	}
	failed := func(err error) (ztnp.Message, error) {
		if ctx.Err() != nil {
			return ztnp.Message{}, unavailable("the negotiation", context.Cause(ctx))
		}
		return ztnp.Message{}, connLost(err)
	}
	resp, err := c.RoundTrip(req.WithContext(ctx))
	if err != nil {
		return failed(err)
	}
	in := ztnp.Message{Type: ztnp.MessageType(resp.Header.Get(headerMessage))}
	if in.Type == "" {
		// A handler that we cut off writes an empty 200, which net/http may still deliver.
		if discard(resp); ctx.Err() != nil {
			return failed(nil)
		}
		// A server in trouble has not said that it lacks ZTNP.
		if status := resp.StatusCode; !first || status == http.StatusTooManyRequests || status >= 500 && status != http.StatusNotImplemented {
			return in, errorf(ztnp.ErrUnavailable, "the server answered %s with status %d", out.Type, status)
		}
		return in, nil
	}
	defer resp.Body.Close()
	if in.Body, err = readBody(resp.Body, resp.ContentLength, ztnp.MaxMessageSize); err != nil && !errors.Is(err, errTooLarge) {
		return failed(err)
	}
	return in, err
}
