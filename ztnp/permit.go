package ztnp

import (
	"errors"
	"time"

	"github.com/agentproto/agentproto/ztnp/internal/token"
)

// VerifiedPermit is a Permit that this Requester issued (section 8). Requests
// share it, so do not modify it.
type VerifiedPermit struct {
	ID       string
	Issuer   string // the Requester
	Subject  string // the Prover; "anonymous" if Opportunistic
	IssuedAt time.Time
	// Expires is the earlier of exp and the end of the ttl constraint.
	Expires     time.Time
	Constraints Constraints

	// Opportunistic reports that no assertion earned the Permit. The fields after
	// it, which describe that assertion (section 1.3), are then empty.
	Opportunistic   bool
	AssertionIssuer string // a Subject is unique only within its Issuer
	AssertionID     string
	AssertionHash   string // base64url(SHA-256(pa))
	Target          string // the scope.target
	Framework       string
	Tier            int
	Flags           map[string]bool

	by         *Requester
	unbound    bool
	binding    channelBinding
	thumbprint string
}

const anonymous = "anonymous"

type permitClaims struct {
	Issuer      string           `json:"iss"`
	Subject     string           `json:"sub"`
	IssuedAt    int64            `json:"iat"`
	Expires     int64            `json:"exp"`
	ID          string           `json:"permit_id"`
	Constraints constraintClaims `json:"constraints"`
	Binding     channelBinding   `json:"ch_binding"`
	Cnf         confirmation     `json:"cnf,omitzero"`

	Framework       string  `json:"framework_id,omitempty"`
	Tier            *int    `json:"tier,omitzero"`
	Flags           flagSet `json:"flags,omitzero"`
	AssertionIssuer string  `json:"pa_iss,omitempty"`
	AssertionID     string  `json:"pa_jti,omitempty"`
	AssertionHash   string  `json:"pa_hash,omitempty"`
	Target          string  `json:"pa_target,omitempty"`
	Unbound         bool    `json:"pa_unbound,omitzero"`
	Claims          struct {
		Adoption Adoption `json:"adoption_posture"`
	} `json:"claims,omitzero"`
}

func (r *Requester) newPermit(ch Channel, now time.Time) permitClaims {
	return permitClaims{Issuer: r.id, IssuedAt: now.Unix(), Expires: ceilUnix(now.Add(r.lifetime)), ID: newID("pm_"), Binding: ch.binding}
}

func (w *permitClaims) earnedBy(a *Assertion, text string, c Constraints) {
	w.Subject, w.Constraints, w.Expires = a.Subject, c.wire(), min(w.Expires, a.Expires.Unix())
	w.Framework, w.Tier, w.Flags = a.Framework, &a.Tier, a.Flags
	w.AssertionIssuer, w.AssertionID, w.AssertionHash = a.Issuer, a.ID, digest(text)
	w.Target, w.Unbound = a.Scope.Target, a.Bind.Method == Unbound
}

func (w *permitClaims) opportunistic(c Constraints) {
	w.Subject, w.Constraints, w.Claims.Adoption = anonymous, c.wire(), AdoptionOpportunistic
}

// end returns when the Permit stops being valid.
func (w *permitClaims) end() time.Time {
	if ttl := w.Constraints.TTL; ttl != nil {
		return fromUnix(min(w.Expires, w.IssuedAt+int64(*ttl)))
	}
	return fromUnix(w.Expires)
}

func parsePermit(text string, limit int, w *permitClaims) (token.Token, *Error) {
	tok, err := token.Parse(text, token.Permit, limit, w)
	if err == nil && (!validID(w.Issuer) || !validID(w.Subject) || !validID(w.ID) || !validTime(w.IssuedAt) || !validTime(w.Expires)) {
		err = errors.New("iss, sub, permit_id, iat or exp is missing or invalid")
	}
	if err != nil {
		return tok, malformed(ErrPermitInvalid, "not a Permit", err)
	}
	return tok, nil
}

func (r *Requester) verified(w *permitClaims) *VerifiedPermit {
	return &VerifiedPermit{
		ID: w.ID, Issuer: w.Issuer, Subject: w.Subject, IssuedAt: fromUnix(w.IssuedAt), Expires: w.end(),
		Constraints: w.Constraints.constraints(), Opportunistic: w.Claims.Adoption == AdoptionOpportunistic,
		AssertionIssuer: w.AssertionIssuer, AssertionID: w.AssertionID, AssertionHash: w.AssertionHash,
		Target: w.Target, Framework: w.Framework, Tier: deref(w.Tier), Flags: w.Flags,
		by: r, unbound: w.Unbound, binding: w.Binding, thumbprint: w.Cnf.Thumbprint,
	}
}

// An issuedPermit keeps the token apart from the VerifiedPermit, which users may log.
type issuedPermit struct {
	*VerifiedPermit
	text string
}

func (r *Requester) issuePermit(w *permitClaims, now time.Time) (*issuedPermit, *Error) {
	// No kid: a Requester has one key, and every request pays for each byte.
	text, e := sign(signingKey{Signer: r.key.Signer}, r.format, token.Permit, w)
	if e != nil {
		return nil, e
	}
	if len(text) > r.limits.TokenSize {
		return nil, errorf(ErrPolicyIncomplete, "the Permit would be %d bytes long, and the limit is %d", len(text), r.limits.TokenSize)
	}
	p := r.verified(w)
	r.remember(p, text, now)
	return &issuedPermit{p, text}, nil
}

// permitKey finds a remembered Permit. An empty text finds the opportunistic
// Permit of a peer that never negotiated.
type permitKey struct {
	channel string
	text    string
}

func (b *channelBinding) id() string { return b.Hash + b.Session } // one of them is empty

func (r *Requester) remember(p *VerifiedPermit, presented string, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.permits.PutEvicting(permitKey{p.binding.id(), presented}, p, p.Expires, now)
}

func (r *Requester) recall(ch Channel, presented string, now time.Time) *VerifiedPermit {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, _ := r.permits.Get(permitKey{ch.binding.id(), presented}, now)
	return p
}
