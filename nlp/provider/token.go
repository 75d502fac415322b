package provider

import (
	"context"
	"crypto/hmac"
	"errors"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// maxChain bounds a walk through a damaged store, and Limits.DelegationDepth.
const maxChain = 32

// A token is the document of chapter 07 §3.1. The provider signs it, since it
// makes and keeps it; an agent only ever has its ID.
type token struct {
	ID             string              `json:"token_id"`
	Type           string              `json:"type"`
	Issuer         string              `json:"issuer"`
	IssuerID       string              `json:"issuer_instance_id"`
	Subject        string              `json:"subject"`
	SubjectID      string              `json:"subject_instance_id,omitempty"`
	Scope          nlp.DelegationScope `json:"scope"`
	Chain          []string            `json:"chain"`
	DepthRemaining int                 `json:"delegation_depth_remaining"`
	ParentID       *string             `json:"parent_token_id"`
	GrantID        string              `json:"parent_scope_id"`
	IssuedAt       nlp.Time            `json:"issued_at"`
	ExpiresAt      nlp.Time            `json:"expires_at"`
	Nonce          string              `json:"nonce"`
	// Bound is signed, so that taking the key out of the store unbinds nothing.
	Bound     bool                `json:"bound,omitzero"`
	Signature *nlp.AlgorithmValue `json:"signature,omitzero"`
}

func tokenTarget(id string) string { return "delegation:" + id }

func (t *token) parent() string {
	if t.ParentID == nil {
		return ""
	}
	return *t.ParentID
}

func (t *token) counter() Counter {
	return Counter{Key: "token/" + t.ID, MaxUses: int64(t.Scope.MaxUses), MaxConcurrent: -1, KeepUntil: t.ExpiresAt.Add(counterMargin)}
}

func (t *token) isFor(agentURI, instanceID string) bool {
	return t.Subject == agentURI && (t.SubjectID == "" || t.SubjectID == instanceID)
}

// covers takes a name in the scope as whole: it was resolved when the token was made.
func (t *token) covers(n secretName) bool {
	return slices.ContainsFunc(t.Scope.Secrets, func(s string) bool { return s == n.whole || isPattern(s) && n.matches([]string{s}) })
}

// allows is step 7 of chapter 07 §3.7.
func (t *token) allows(a *nlp.Action, l *plan) error {
	if !slices.Contains(t.Scope.Actions, a.Type) {
		return nlp.Errorf(nlp.ErrDelegationSubset, "the delegation does not cover %s actions", a.Type).With("action_type", a.Type)
	}
	// A * would otherwise match "; anything else".
	if allowed := t.Scope.ResourceConstraints[a.Type].AllowedCommands; allowed != nil && (!l.script.Simple() || !matchesCommand(allowed, commandOf(a))) {
		return nlp.Errorf(nlp.ErrDelegationSubset, "the delegation allows only certain commands, each by itself: no pipe, list, redirection, substitution or arithmetic")
	}
	return nil
}

// matchesCommand reports whether one of the patterns, in which * is any text,
// matches the whole command.
func matchesCommand(patterns []string, command string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		pieces := strings.Split(strings.TrimSpace(pattern), "*")
		rest, ok := strings.CutPrefix(strings.TrimSpace(command), pieces[0])
		if len(pieces) == 1 {
			return ok && rest == ""
		}
		for _, piece := range pieces[1 : len(pieces)-1] {
			if ok {
				_, rest, ok = strings.Cut(rest, piece)
			}
		}
		return ok && strings.HasSuffix(rest, pieces[len(pieces)-1])
	})
}

// lineage returns a token's record after those above it, or [ErrNotFound].
func (p *Provider) lineage(ctx context.Context, id string) ([]DelegationRecord, error) {
	var records []DelegationRecord
	for len(records) == 0 || id != "" {
		if !isIdentifier(id) || len(records) == maxChain {
			return nil, ErrNotFound
		}
		r, err := p.store.Delegation(ctx, id)
		if err != nil {
			return nil, err
		}
		records, id = append(records, r), r.ParentID
	}
	slices.Reverse(records)
	return records, nil
}

func invalidToken(why string) error {
	return nlp.Errorf(nlp.ErrDelegationInvalid, "the delegation token is not valid: %s", why)
}

// openToken returns the signed document of a record that agrees with it.
func (p *Provider) openToken(r *DelegationRecord) (*token, error) {
	t := new(token)
	if strictjson.UnmarshalKnown(r.Token, t) != nil {
		return nil, invalidToken("it cannot be read")
	}
	signature := t.Signature
	t.Signature = nil
	data, err := canonical(t)
	if err != nil || t.Type != "delegation" || !verifies(p.signer.Public(), data, signature) {
		return nil, invalidToken("its signature does not verify")
	}
	if t.ID != r.TokenID || t.parent() != r.ParentID || t.Bound == r.BindingKey.IsZero() {
		return nil, invalidToken("its record is not the one that was stored")
	}
	return t, nil
}

// presented verifies a token that an agent presents, and each one above it
// (chapter 07 §3.7). Uses, actions and secrets are for the request to check.
func (p *Provider) presented(ctx context.Context, who *principal, id, proof string, sent nlp.Time) (*authority, error) {
	const notYours = "it is unknown, or is not for this agent"
	records, err := p.lineage(ctx, id)
	if errors.Is(err, ErrNotFound) {
		return nil, invalidToken(notYours)
	} else if err != nil {
		return nil, &nlp.Error{Code: nlp.ErrUnknownTrustDomain, Detail: "delegation tokens cannot be checked now", Err: err} // §3.7.1
	}
	a, now := new(authority), p.now()
	for i := range records {
		t, err := p.openToken(&records[i])
		if err != nil {
			return nil, err
		}
		a.tokens = append(a.tokens, t)
	}
	// Before all else, so that a stranger learns nothing of the token's state.
	last := a.tokens[len(a.tokens)-1]
	if !last.isFor(who.AgentURI, who.InstanceID) {
		return nil, invalidToken(notYours)
	}
	if want := nlp.BindingProof(records[len(records)-1].BindingKey, id, who.InstanceID, sent); last.Bound &&
		(!hmac.Equal([]byte(proof), []byte(want)) || now.Sub(sent.Time).Abs() > p.cfg.Limits.ClockSkew) {
		return nil, invalidToken("its binding proof is missing, wrong or stale")
	}
	for i, t := range a.tokens {
		switch {
		case records[i].Revoked:
			return nil, &nlp.Error{Code: nlp.ErrDelegationRevoked}
		case !now.Before(t.ExpiresAt.Time):
			return nil, (&nlp.Error{Code: nlp.ErrDelegationExpired}).With("expires_at", t.ExpiresAt)
		case now.Add(p.cfg.Limits.ClockSkew).Before(t.IssuedAt.Time):
			return nil, invalidToken("it is not valid yet")
		}
		issuer, err := p.issuerOf(ctx, t)
		if err != nil {
			return nil, err
		}
		a.agents = append(a.agents, issuer)
	}
	grant, err := p.store.Grant(ctx, last.GrantID)
	if err != nil {
		return nil, storeError(err)
	}
	if !a.agents[0].holds(&grant) {
		return nil, nlp.Errorf(nlp.ErrDelegationRevoked, "the grant behind the delegation has been revoked")
	}
	if len(a.tokens) > p.cfg.Limits.DelegationDepth { // chapter 07 §2.3.1
		p.cfg.Logger.Warn("nlp: a delegation token is deeper than Limits.DelegationDepth", "token_id", last.ID)
	}
	a.agents, a.grants = append(a.agents, who), []Grant{grant}
	return a, nil
}

// issuerOf returns a token's issuer, if it could still act itself.
func (p *Provider) issuerOf(ctx context.Context, t *token) (*principal, error) {
	issuer, err := p.actingAgent(ctx, t.IssuerID)
	if err == nil {
		err = p.attest(ctx, issuer, "")
	}
	if err != nil && !errors.Is(err, nlp.ErrUnavailable) {
		return nil, nlp.Errorf(nlp.ErrDelegationRevoked, "an issuer of the delegation may no longer act")
	}
	return issuer, err
}
