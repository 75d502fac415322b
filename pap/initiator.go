package pap

import (
	"context"
	"crypto"
	"encoding/json"
	"log/slog"
	"time"
)

// InitiatorConfig configures an [Initiator].
type InitiatorConfig struct {
	// Signer is the Ed25519 key of Chain's last agent. It signs tokens.
	Signer crypto.Signer
	// Chain is the agent's authority. Every request is held to its leaf.
	Chain Chain
	// Claims are what requests may disclose. Nil: nothing.
	Claims *Claims
	// Attestation checks a receiver's TEE evidence. Nil: evidence is ignored.
	Attestation AttestationVerifier
	// Revocations is asked about the chain's DIDs and each target. Nil: nobody
	// is revoked.
	Revocations Revocations
	// Form is the form in which receipts are signed. Zero: FormDraft.
	Form Form

	// AllowBareTokens lets Chain be empty, for receivers that trust the token's
	// issuer by name. Nothing can then be disclosed. Signer may be nil too if
	// every request brings its Token.
	AllowBareTokens bool
	// AllowLooseDelegation is as in [Trust], for Chain.
	AllowLooseDelegation bool
	// AllowContractualRetention discloses no_retention claims to a receiver
	// that has not attested. The session reports RetentionContractualOnly.
	AllowContractualRetention bool
	// InsecureSkipReceiverProof accepts a receiver that does not prove that it
	// holds the target's key. The draft has no such proof, so other
	// implementations need this; only the transport then identifies them.
	InsecureSkipReceiverProof bool

	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is optional. It must not block, and may be called concurrently.
	OnEvent func(Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// An AttestationVerifier checks what an [Attester] produced (section 13.6.2).
type AttestationVerifier interface {
	VerifyAttestation(ctx context.Context, evidence json.RawMessage, nonce string, sessionDID DID) error
}

// A Request is one action to ask of one agent. It prints as a placeholder.
type Request struct {
	hidden
	// Target is the receiving agent. Required unless Token is set.
	Target DID
	// Action is the action type. Required unless Token is set.
	Action string
	// Object is the type to act on. It is required if the mandate constrains it.
	Object string
	// Disclose lists the properties to disclose, such as an advertisement's
	// requirements. If the mandate does not permit all, no token is issued.
	Disclose []string
	// Input is JSON for the handler, such as a query. No mandate governs it:
	// personal data belongs in claims.
	Input json.RawMessage
	// Payment is the coin or preimage behind the mandate's payment proof.
	Payment string
	// Continuity is a continuity token from an earlier session (section 13.3).
	Continuity json.RawMessage
	// Token is one that someone else issued. Nil: the Initiator makes one.
	Token *Token
}

// A Transaction is what a session yields.
type Transaction struct {
	// Result is the receiver's JSON-LD result.
	Result json.RawMessage
	// Receipt is nil only if an error came before it was co-signed.
	Receipt   *VerifiedReceipt
	Retention Retention
	// Continuity is the receiver's continuity token, or nil.
	Continuity json.RawMessage
}

// An Initiator is the initiating agent's side of the six phases. It is safe for
// concurrent use, and prints as a placeholder.
type Initiator struct {
	hidden
	cfg      InitiatorConfig
	verifier *Verifier      // nil with no chain
	chain    *VerifiedChain // its links verified; its standing is checked for each request
	now      func() time.Time
	reporter
}

// NewInitiator returns an Initiator. It verifies the chain's links and signatures.
func NewInitiator(cfg InitiatorConfig) (*Initiator, error) {
	i := &Initiator{cfg: cfg, now: clockOrDefault(cfg.Now), reporter: reporter{cfg.Logger, cfg.OnEvent}}
	if cfg.Form != FormDraft && cfg.Form != FormReference {
		return nil, fail(ErrConfig, "", "set InitiatorConfig.Form to FormDraft or FormReference")
	}
	if len(cfg.Chain) == 0 && !cfg.AllowBareTokens {
		return nil, fail(ErrConfig, "3.1", "set InitiatorConfig.Chain, or AllowBareTokens")
	}
	if len(cfg.Chain) == 0 && cfg.Signer == nil {
		return i, nil
	}
	did, err := signerDID(cfg.Signer)
	if err != nil {
		return nil, within("InitiatorConfig.Signer", err)
	}
	if len(cfg.Chain) == 0 {
		return i, nil
	}
	if err := i.adopt(cfg.Chain); err != nil {
		return nil, wrap(ErrConfig, "InitiatorConfig.Chain", err)
	}
	if agent := cfg.Chain.Leaf().Agent; did != agent {
		return nil, fail(ErrConfig, "", "set InitiatorConfig.Signer to the key of the chain's last agent, %s", agent)
	}
	return i, nil
}

func (i *Initiator) adopt(c Chain) (err error) {
	if err := c.checkEach((*Mandate).check); err != nil {
		return err
	}
	trust := Trust{Principals: []DID{c[0].Principal}, Revocations: i.cfg.Revocations, AllowLooseDelegation: i.cfg.AllowLooseDelegation}
	if i.verifier, err = NewVerifier(VerifierConfig{Trust: trust, Now: i.now}); err != nil {
		return err
	}
	i.chain, err = i.verifier.verifyLinks(c.clone())
	return err
}

// Run takes one request through all six phases, and attests OutcomeFulfilled.
// If it fails after the result arrived, it returns the Transaction so far with
// the error: the action has run.
func (i *Initiator) Run(ctx context.Context, t Transport, req Request) (*Transaction, error) {
	s, err := i.Open(ctx, t, req)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	if _, err := s.Execute(ctx); err != nil {
		return nil, err
	}
	return s.Finish(ctx, OutcomeFulfilled)
}

// Open runs phases 1 to 3. It contacts nobody if the mandate does not permit
// the request, and discloses nothing until the receiver has proved its DID and
// any TEE that the mandate calls for. Close the session when done.
func (i *Initiator) Open(ctx context.Context, t Transport, req Request) (_ *Session, err error) {
	defer markInitiated(&err)
	s, err := i.open(ctx, t, req)
	if err != nil {
		i.report(Event{Kind: EventRefused, Err: err})
		return nil, err
	}
	return s, nil
}

func (i *Initiator) open(ctx context.Context, t Transport, req Request) (*Session, error) {
	if t == nil {
		return nil, fail(ErrConfig, "", "the transport is nil")
	}
	p, err := i.prepare(ctx, req)
	if err != nil {
		return nil, err
	}
	s, err := connect(ctx, i, t, p)
	if err != nil {
		return nil, err
	}
	if err := s.handshake(ctx, p); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}
