package pap

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"slices"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// acceptOffer is phase 3. A refusal leaves the session as it was, except that
// a failed commitment closes it (section 6.3.3).
func (s *served) acceptOffer(ctx context.Context, m *Message) (*Message, error) {
	if err := s.phase.expect(phaseDID, m.Type); err != nil {
		return nil, err
	}
	if err := s.r.checkOfferSize(m); err != nil {
		return nil, err
	}
	array, err := encode("disclosures", func(w *canon.Writer) { m.writeDisclosures(w, "") })
	if err != nil {
		return nil, err
	}
	call := *s.call
	refs, err := s.readOffer(m, &call)
	if err != nil {
		return nil, err
	}
	if err := s.checkDisclosed(refs, &call); err != nil {
		return nil, err
	}
	if call.ClaimsIssuer != "" {
		if err := checkRevoked(ctx, s.r.cfg.Trust.Revocations, call.ClaimsIssuer); err != nil {
			return nil, err
		}
	}
	payment := PaymentClaim{Action: s.action.Type, Evidence: m.Payment}
	if proof := s.token.mandates().paymentProof(); proof != nil {
		payment.Proof = new(*proof)
	}
	if payments := s.r.cfg.Payments; payments != nil {
		if err := payments.CheckPayment(ctx, payment); err != nil {
			return nil, typed(ErrPaymentInvalid, "checking the payment", err)
		}
	}
	call.Input, call.Continuity = present(m.Input), present(m.Continuity)
	s.call, s.payment, s.disclosed, s.disclosureHash = &call, payment, refs, sha256.Sum256(array)
	s.phase = phaseDisclosure
	return &Message{Type: TypeDisclosureAccepted}, nil
}

func (r *Receiver) checkOfferSize(m *Message) error {
	size := len(m.Input) + len(m.Payment) + len(m.Continuity)
	for _, d := range m.Disclosures {
		size += len(d)
	}
	if size > r.limits.SessionBytes || len(m.Disclosures) > maxItems {
		return fail(ErrLimit, "", "the offer is over %d bytes or %d disclosures", r.limits.SessionBytes, maxItems)
	}
	return nil
}

// readOffer fills in call's claims, and returns the references disclosed. They
// are nil for a bare token's disclosures that are not those of section 7.3.
func (s *served) readOffer(m *Message, call *Call) ([]string, error) {
	disclosures, keyed := parseDisclosures(m.Disclosures)
	call.Claims = &Claims{}
	switch {
	case m.Commitment == nil && s.token.chain != nil && len(m.Disclosures) > 0:
		return nil, fail(ErrCommitment, "6.3.3", "the disclosures came without their commitment")
	case m.Commitment == nil:
		if len(m.Disclosures) > 0 {
			call.Unverified = m.Disclosures
		}
		if !keyed {
			return nil, nil
		}
		keys := make([]string, len(disclosures))
		for i, d := range disclosures {
			keys[i] = d.Key
		}
		return vocab.Set(keys), nil
	case !keyed:
		return nil, fail(ErrMalformed, "7.3", "a disclosure needs salt, key and value")
	}
	issuer := m.Commitment.Issuer
	if !s.token.involves(issuer) && !s.r.claimIssuers[issuer] {
		return nil, fail(ErrUntrusted, "7.5", "%s is not trusted to issue claims", quote(issuer))
	}
	if err := m.Commitment.Verify(disclosures); err != nil {
		return nil, fatal{err}
	}
	values := make(map[string]json.RawMessage, len(disclosures))
	for _, d := range disclosures {
		if values[d.Key] != nil {
			return nil, fail(ErrMalformed, "7.3", "%s is disclosed twice", quote(d.Key))
		}
		values[d.Key] = d.Value
	}
	claims, err := newClaims(values, nil)
	if err != nil {
		return nil, err
	}
	call.Claims, call.ClaimsIssuer = claims, issuer
	return append([]string{}, claims.Properties()...), nil
}

func parseDisclosures(raw []json.RawMessage) (disclosures []Disclosure, ok bool) {
	disclosures = make([]Disclosure, len(raw))
	for i, data := range raw {
		if strictjson.Unmarshal(data, &disclosures[i]) != nil || !disclosures[i].complete() {
			return nil, false
		}
	}
	return disclosures, true
}

// checkDisclosed holds refs between what the action requires and what the
// mandate permits, and fills in call's terms.
func (s *served) checkDisclosed(refs []string, call *Call) (err error) {
	var terms propertyTerms
	if leaf := s.token.mandates().Leaf(); leaf != nil {
		if terms, err = leaf.DisclosureSet.admit(refs); err != nil {
			return err
		}
	}
	for _, ref := range s.action.Requires {
		if !slices.Contains(refs, ref) {
			return fail(ErrUndisclosed, "9.1", "the action requires %s", ref)
		}
	}
	call.SessionOnly = terms.sessionOnly
	call.Retention, err = retentionOf(terms.noRetention, s.r.cfg.Attester != nil, s.r.cfg.AllowContractualRetention)
	return err
}
