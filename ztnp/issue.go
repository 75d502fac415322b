package ztnp

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// record is an enrollment as a Store holds it. Every later release must read it.
type record struct {
	Version int                        `json:"v"`
	Mode    EnrollmentMode             `json:"enrollment_mode"`
	Key     jose.JWK                   `json:"jwk"`
	Expires int64                      `json:"exp"`
	Sponsor string                     `json:"sponsor,omitempty"`
	Posture postureClaims              `json:"posture"`
	Private map[string]json.RawMessage `json:"private,omitempty"`
}

const recordVersion = 1

func (i *Issuer) load(ctx context.Context, subject string) (*record, *Error) {
	if !validID(subject) {
		return nil, errorf(ErrEnrollmentDenied, "the subject is not enrolled")
	}
	data, err := i.store.Enrollment(ctx, subject)
	if err != nil {
		return nil, unavailable("the store", err)
	}
	if data == nil {
		return nil, errorf(ErrEnrollmentDenied, "the subject %.100q is not enrolled, or has been revoked", subject)
	}
	rec := new(record)
	if err = strictjson.Unmarshal(data, rec); rec.Version > recordVersion {
		err = fmt.Errorf("the record has version %d, and this release reads %d", rec.Version, recordVersion)
	}
	if err != nil {
		return nil, unavailable("reading the enrollment", err)
	}
	return rec, nil
}

// Issue signs an assertion for an enrolled subject, on the operator's word alone.
// A BindNonceHash assertion answers c. The other methods ignore c, and give an
// assertion that a Prover can store.
func (i *Issuer) Issue(ctx context.Context, subject string, method BindMethod, c Challenge) (string, error) {
	rec, e := i.load(ctx, subject)
	if e != nil {
		return "", e
	}
	return i.issue(ctx, subject, rec, method, &c)
}

// Assert implements AssertionSource. It issues once the request has proved
// possession of the subject's enrolled key (section 10.1).
func (i *Issuer) Assert(ctx context.Context, request string) (string, error) {
	var req assertionRequest
	rec, e := i.checkRequest(ctx, request, &req)
	if e != nil {
		i.emit(ctx, Event{Kind: EventAssertionRefused, Err: e})
		return "", e
	}
	return i.issue(ctx, req.Subject, rec, req.Method, new(deref(req.Challenge)))
}

func (i *Issuer) checkRequest(ctx context.Context, request string, req *assertionRequest) (*record, *Error) {
	tok, err := token.Parse(request, token.AssertionRequest, i.limits.TokenSize, req)
	if err != nil {
		return nil, malformed(ErrPossessionInvalid, "not an assertion request", err)
	}
	rec, e := i.load(ctx, req.Subject)
	if e != nil {
		return nil, e
	}
	key, err := rec.Key.PublicKey()
	if err != nil {
		return nil, unavailable("reading the enrollment", err)
	}
	if req.Audience != i.id || tok.Verify(key) != nil {
		return nil, errorf(ErrPossessionInvalid, "the request is for another Issuer, or is not signed by the subject's key")
	}
	// Each request takes a place in the replay store, which all subjects share.
	now := i.now()
	if !i.assertRate.Allow(req.Subject, now).Allowed {
		return nil, errorf(ErrRateLimited, "one subject may ask for %d assertions a minute", i.limits.Assertions)
	}
	return rec, req.consume(ctx, i.store, ErrPossessionInvalid, "assertion request", req.Subject, i.limits.ClockSkew, now)
}

func (i *Issuer) issue(ctx context.Context, subject string, rec *record, method BindMethod, c *Challenge) (string, error) {
	text, id, e := i.signAssertion(subject, rec, method, c)
	if e != nil {
		i.emit(ctx, Event{Kind: EventAssertionRefused, Subject: subject, Err: e})
		return "", e
	}
	i.emit(ctx, Event{Kind: EventAssertionIssued, Subject: subject, ID: id})
	return text, nil
}

func (i *Issuer) signAssertion(subject string, rec *record, method BindMethod, c *Challenge) (text, id string, e *Error) {
	now := i.now()
	if !now.Before(fromUnix(rec.Expires)) {
		return "", "", errorf(ErrEnrollmentDenied, "the assessment lapsed at %s", fromUnix(rec.Expires).Format(time.RFC3339))
	}
	w := assertionClaims{
		Version: Version, Issuer: i.id, Subject: subject, ID: newID("pa_"), IssuedAt: now.Unix(),
		Expires: min(ceilUnix(now.Add(i.lifetime)), rec.Expires), Enrollment: rec.Mode,
		postureClaims: rec.Posture, Cnf: confirmation{JWK: &rec.Key}, Private: rec.Private,
	}
	switch method {
	case BindNonceHash:
		if e := c.check(); e != nil {
			return "", "", e
		}
		w.Bind = &Bind{method, c.hash(), c.Context, c.Audience}
		w.Expires = min(w.Expires, now.Add(maxUnboundAge).Unix()) // it has one use, and the Permit is shorter
	case BindNonceSig:
		w.Bind = &Bind{Method: method}
	case Unbound:
		w.Expires = min(w.Expires, now.Add(maxUnboundAge).Unix())
	default:
		return "", "", errorf(ErrMalformed, "the binding method %.32q is unknown", method)
	}
	if text, e = sign(i.signingKey(now), i.format, token.Assertion, w); e != nil {
		return "", "", e
	}
	if len(text) > i.limits.TokenSize {
		return "", "", errorf(ErrMalformed, "the assertion would be %d bytes long, and the limit is %d", len(text), i.limits.TokenSize)
	}
	return text, w.ID, nil
}
