package ztnp

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
)

// A nonce is 16 random bytes, its expiry, and a MAC over both and its session.
// The Requester thus keeps nothing for a peer that never answers.
const (
	nonceRandomEnd = 16
	nonceExpiryEnd = 20
	nonceSize      = 32
)

// A leg is one direction of a negotiation.
type leg struct {
	channel   Channel
	presenter Mode // ModeCaller or ModeResource
	peer      Peer
}

func (r *Requester) nonceMAC(head []byte, l leg) []byte {
	mac := hmac.New(sha256.New, r.challengeKey[:])
	mac.Write(frame("challenge", string(head), l.channel.context(l.presenter), l.channel.binding.Session))
	return mac.Sum(nil)[:nonceSize-nonceExpiryEnd]
}

func (r *Requester) newChallenge(l leg, mode Mode) Challenge {
	nonce := make([]byte, nonceRandomEnd, nonceSize)
	rand.Read(nonce)
	nonce = binary.BigEndian.AppendUint32(nonce, uint32(ceilUnix(r.now().Add(r.limits.ChallengeLifetime))))
	return r.challenge(jose.Encode(append(nonce, r.nonceMAC(nonce, l)...)), l, mode)
}

func (r *Requester) challenge(nonce string, l leg, mode Mode) Challenge {
	c := Challenge{Nonce: nonce, Context: l.channel.context(l.presenter), Audience: r.id, Mode: mode, Adoption: r.adoption, Frameworks: r.frameworks}
	if r.rules != nil && r.rules.frameworks() != nil {
		c.Frameworks = r.rules.frameworks()
	}
	return c
}

// issued returns the expiry of a nonce that r made for l.
func (r *Requester) issued(nonce string, l leg) (expires time.Time, ok bool) {
	raw, err := jose.Decode(nonce)
	if err != nil || len(raw) != nonceSize || !hmac.Equal(raw[nonceExpiryEnd:], r.nonceMAC(raw[:nonceExpiryEnd], l)) {
		return time.Time{}, false
	}
	return fromUnix(int64(binary.BigEndian.Uint32(raw[nonceRandomEnd:]))), true
}

// decide answers a proof under the adoption posture. Under monitor-only, a failure
// is returned too, and the caller goes on.
func (r *Requester) decide(ctx context.Context, l leg, c *Challenge, p *Proof) (*issuedPermit, *Error) {
	now := r.now()
	// A resource sends no requests, so only a caller can prove possession.
	possession := l.presenter == ModeCaller && (r.requirePossession || l.channel.unbound())
	claims := r.newPermit(l.channel, now)
	var keyErr *Error
	if possession {
		claims.Cnf.Thumbprint = unpad(p.Meta.Thumbprint)
		if raw, err := jose.Decode(claims.Cnf.Thumbprint); err != nil || len(raw) != sha256.Size {
			keyErr = errorf(ErrPossessionInvalid, "prover_meta.jkt must name a key for proofs of possession")
		}
	}

	a, constraints, e := r.verify(ctx, p, c, l.peer, now)
	rs := reasons{e}
	expires, ours := r.issued(c.Nonce, l)
	if a != nil && (!ours || !now.Before(expires)) {
		rs.addf(ErrBindingFailed, "the challenge has expired, or was not issued on this connection")
	}
	rs.add(keyErr)
	if rs.err == nil {
		// Last, so that only a peer that passes can fill the store.
		rs.add(useOnce(ctx, r.store, ErrBindingFailed, "challenge", expires, now, c.Nonce))
	}

	event := Event{Kind: EventDenied, Adoption: r.adoption, Rationale: l.channel.binding.Rationale}
	if a != nil {
		event.Subject = a.Subject
	}
	switch {
	case rs.err == nil:
		claims.earnedBy(&a.Assertion, p.Assertion, constraints)
	case r.adoption == AdoptionOpportunistic && keyErr == nil && !errors.Is(rs.err, ErrUnavailable):
		claims.opportunistic(r.fallback)
	default:
		if event.Err = rs.err; r.adoption == AdoptionMonitorOnly {
			event.Kind = EventMonitored
		}
		r.emit(ctx, event)
		return nil, rs.err
	}
	permit, e := r.issuePermit(&claims, now)
	if event.Err = orNil(e); e == nil {
		event.Kind, event.ID, event.Err = EventPermitIssued, permit.ID, orNil(rs.err)
	}
	r.emit(ctx, event)
	return permit, e
}
