package pap

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// conversationType is the result that opens streaming mode (section 13.8.3).
const conversationType = "schema:Conversation"

// execute is phase 4.
func (s *served) execute(ctx context.Context) (*Message, error) {
	if err := s.phase.expect(phaseDisclosure, TypeExecute); err != nil {
		return nil, err
	}
	if err := s.recheck(ctx); err != nil {
		return nil, err
	}
	if payments := s.r.cfg.Payments; payments != nil {
		if err := payments.RedeemPayment(ctx, s.payment); err != nil {
			return nil, typed(ErrPaymentInvalid, "redeeming the payment", err)
		}
	}
	s.payment.Evidence = ""
	// The handler gets a copy, so that it cannot change what the receipt is held to.
	call := *s.call
	result, err := s.action.run(ctx, &call)
	if err != nil {
		return nil, fatal{typed(ErrExecution, "the action failed", err)}
	}
	reply := &Message{Type: TypeExecutionResult, Result: result.Value, Statements: result.Statements}
	closing := &Message{Type: TypeSessionClosed, Continuity: result.Continuity}
	err = cmp.Or(reply.checkSendable(), closing.checkSendable(), result.Outcome.check(), checkReferences("Result.Statements", result.Statements))
	if err != nil {
		return nil, fatal{wrap(ErrExecution, "the action ran, and its result cannot be sent", err)}
	}
	typ := resultType(result.Value)
	result.Value = nil
	s.result, s.returned, s.phase = result, describeResult(typ), phaseExecution
	s.report(EventExecuted, nil)
	if s.talk != nil && typ == conversationType {
		s.startConversation(&call)
	}
	return reply, nil
}

// recheck ends the session if its authority has lapsed. A store that fails
// denies this message alone.
func (s *served) recheck(ctx context.Context) error {
	err := s.r.verifier.recheck(ctx, s.token)
	if err == nil {
		s.checked = s.r.now()
	} else if !errors.Is(err, ErrUnavailable) {
		return fatal{err}
	}
	return err
}

func (a *Action) run(ctx context.Context, call *Call) (result Result, err error) {
	defer recoverInto(&err)
	if a.Handler == nil {
		result.Value = json.RawMessage(`{"@context":"https://schema.org","@type":"` + conversationType + `"}`)
	} else if result, err = a.Handler(ctx, call); err != nil {
		return Result{}, err
	}
	if len(result.Value) == 0 {
		result.Value = json.RawMessage("{}")
	}
	result.Outcome = cmp.Or(result.Outcome, OutcomeFulfilled)
	return result, nil
}

// recoverInto keeps a handler's panic to its own session, as net/http does.
func recoverInto(err *error) {
	if v := recover(); v != nil {
		*err = fmt.Errorf("panic: %v\n%s", v, debug.Stack())
	}
}

// resultType returns a result's @type as a term, or "" if it has no such thing.
func resultType(result json.RawMessage) string {
	var v struct {
		Type string `json:"@type"`
	}
	if strictjson.Unmarshal(result, &v) != nil || !vocab.IsTerm(vocab.Property(v.Type)) {
		return ""
	}
	return vocab.Property(v.Type)
}

// describeResult and describeExecution write a receipt's descriptions from
// type names alone, as appendix A does.
func describeResult(typ string) string { return cmp.Or(typ, "result") + " returned" }

func describeExecution(action string) string { return action + " executed" }

// coSign is phase 5.
func (s *served) coSign(ctx context.Context, receipt *Receipt) (*Message, error) {
	if err := s.phase.expect(phaseExecution, TypeReceiptForCoSign); err != nil {
		return nil, err
	}
	if err := cmp.Or(receipt.check(), s.checkReceipt(receipt), s.checkDescriptions(receipt)); err != nil {
		return nil, err
	}
	if err := receipt.CoSign(s.key); err != nil {
		return nil, err
	}
	if err := receipt.Attest(s.key, s.result.Outcome, s.r.now()); err != nil {
		return nil, err
	}
	verified, err := receipt.Verify()
	if err != nil {
		return nil, err
	}
	if keep := s.r.cfg.OnReceipt; keep != nil {
		if err := keep(ctx, verified); err != nil {
			return nil, wrap(ErrUnavailable, "keeping the receipt", err)
		}
	}
	s.phase = phaseReceipt
	if s.talk != nil {
		s.talk.finish(nil)
	}
	s.report(EventReceipt, nil)
	return &Message{Type: TypeReceiptCoSigned, Receipt: receipt}, nil
}

// checkReceipt refuses to sign what did not happen. The draft has the receiver
// check only the signature.
func (s *served) checkReceipt(r *Receipt) error {
	var wrong string
	switch {
	case r.SessionID != s.id && !s.r.cfg.AllowForeignReceiptID:
		wrong = "session_id"
	case r.Action != s.action.Type:
		wrong = "action"
	case r.Initiator != s.call.Initiator || r.Receiver != s.key.DID():
		wrong = "pair of session DIDs"
	case s.disclosed != nil && !slices.Equal(vocab.Set(r.DisclosedByInitiator), s.disclosed):
		wrong = "disclosed_by_initiator"
	case slices.ContainsFunc(r.DisclosedByReceiver, func(ref string) bool { return !slices.Contains(s.result.Statements, ref) }):
		wrong = "disclosed_by_receiver"
	case r.PaymentCommitment != "" && s.token.chain != nil && r.PaymentCommitment != s.payment.Proof.Commitment():
		wrong = "payment_proof_commitment"
	case r.DisclosureHash != "" && r.DisclosureHash != canon.Encode(s.disclosureHash[:]) && r.DisclosureHash != hex.EncodeToString(s.disclosureHash[:]):
		wrong = "disclosure_hash"
	case r.Timestamp.Before(s.token.token.IssuedAt.Add(-s.r.limits.ClockSkew).Truncate(time.Second)) || r.Timestamp.After(s.r.now().Add(s.r.limits.ClockSkew)):
		wrong = "timestamp"
	default:
		return nil
	}
	return fail(ErrReceipt, "11.3", "the receipt's %s does not match the session", wrong)
}

// checkDescriptions refuses free text that quotes a disclosed string.
func (s *served) checkDescriptions(r *Receipt) error {
	var free []string
	if r.Executed != describeExecution(r.Action) && r.Executed != conversationType {
		free = append(free, strings.ToLower(r.Executed))
	}
	if r.Returned != s.returned {
		free = append(free, strings.ToLower(r.Returned))
	}
	if len(free) == 0 {
		return nil
	}
	disclosures, _ := parseDisclosures(s.call.Unverified)
	for _, d := range s.call.Claims.all() {
		disclosures = append(disclosures, d)
	}
	for _, d := range disclosures {
		for _, value := range canon.StringsIn(d.Value) {
			// Shorter values, such as "US", occur in ordinary words.
			value = strings.ToLower(value)
			if len(value) >= 4 && slices.ContainsFunc(free, func(text string) bool { return strings.Contains(text, value) }) {
				return fail(ErrReceipt, "11.5", "the receipt's description holds the value of %s", quote(d.Key))
			}
		}
	}
	return nil
}
