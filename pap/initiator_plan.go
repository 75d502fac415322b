package pap

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// tokenLife is the life of the tokens that an Initiator makes and presents at once.
const tokenLife = 5 * time.Minute

// A plan is a request that passed every local check, as messages.
type plan struct {
	presentation, offer *Message
	refs                []string
	noRetention         bool
	paymentCommitment   string
}

func (i *Initiator) prepare(ctx context.Context, req Request) (*plan, error) {
	if t := req.Token; t != nil {
		req.Target, req.Action = cmp.Or(req.Target, t.Target), cmp.Or(req.Action, t.Action)
		if req.Target != t.Target || req.Action != t.Action {
			return nil, fail(ErrConfig, "", "Request.Token is for another target or action")
		}
	}
	if _, err := ParseDID(string(req.Target)); err != nil {
		return nil, wrap(ErrConfig, "set Request.Target", err)
	}
	if !vocab.IsTerm(req.Action) {
		return nil, fail(ErrConfig, "5.4.2", "set Request.Action to a prefixed type such as schema:SearchAction, not %s", quote(req.Action))
	}
	p := &plan{refs: vocab.Set(req.Disclose)}
	if err := cmp.Or(i.checkStanding(ctx, req.Target), i.authorize(req, p)); err != nil {
		return nil, err
	}
	p.offer = &Message{Type: TypeDisclosureOffer, Input: req.Input, Payment: req.Payment, Continuity: req.Continuity}
	if err := i.disclose(p.offer, p.refs); err != nil {
		return nil, err
	}
	token := req.Token
	if token == nil {
		var err error
		now := i.now()
		if token, err = NewToken(i.cfg.Signer, req.Target, req.Action, now, now.Add(tokenLife)); err != nil {
			return nil, err
		}
	}
	p.presentation = &Message{Type: TypeTokenPresentation, Token: token, Object: req.Object}
	if i.chain != nil && token.Issuer == i.chain.chain.Leaf().Agent {
		p.presentation.Chain = i.chain.chain
	}
	return p, cmp.Or(p.presentation.checkSendable(), p.offer.checkSendable())
}

// checkStanding runs the checks whose answers change with time. A receiver of
// another implementation never sees the mandate, so they cannot be left to it.
func (i *Initiator) checkStanding(ctx context.Context, target DID) error {
	if i.chain != nil {
		if err := i.verifier.checkStanding(ctx, i.chain); err != nil {
			return err
		}
	}
	return checkRevoked(ctx, i.cfg.Revocations, target)
}

// authorize holds req to the mandate, before any token exists (section 16.7).
func (i *Initiator) authorize(req Request, p *plan) error {
	if i.chain == nil {
		if len(p.refs) > 0 {
			return fail(ErrDisclosure, "16.7", "with no mandate, nothing may be disclosed")
		}
		return checkPayable(req.Action, nil)
	}
	chain := i.chain.chain
	if !chain.Leaf().Scope.Permits(req.Action, req.Object) {
		return fail(ErrNotPermitted, "5.4.1", "the mandate does not grant %s", describeAction(req.Action, req.Object))
	}
	terms, err := chain.Leaf().DisclosureSet.admit(p.refs)
	if err != nil {
		return err
	}
	p.noRetention = terms.noRetention
	if _, err := retentionOf(p.noRetention, i.cfg.Attestation != nil, i.cfg.AllowContractualRetention); err != nil {
		return err
	}
	if req.Action == payAction || req.Payment != "" {
		p.paymentCommitment = chain.paymentProof().Commitment()
	}
	return checkPayable(req.Action, chain)
}

// disclose fills in the offer. Unsigned claims get a commitment of their own,
// so that no salt or hash links two sessions.
func (i *Initiator) disclose(offer *Message, refs []string) (err error) {
	offer.Disclosures = []json.RawMessage{}
	if len(refs) == 0 {
		return nil
	}
	claims := i.cfg.Claims
	if !claims.signed() {
		if claims, err = claims.sign(i.cfg.Signer, refs); err != nil {
			return err
		}
	}
	var disclosures []Disclosure
	if offer.Commitment, disclosures, err = claims.Disclose(refs...); err != nil {
		return err
	}
	for _, d := range disclosures {
		data, err := d.MarshalJSON()
		if err != nil {
			return err
		}
		offer.Disclosures = append(offer.Disclosures, data)
	}
	return nil
}
