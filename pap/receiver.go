package pap

import (
	"context"
	"crypto"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// ReceiverConfig configures a [Receiver].
type ReceiverConfig struct {
	// Signer is the agent's Ed25519 key. Tokens target its DID. Required.
	Signer crypto.Signer
	// Trust is required.
	Trust Trust
	// Actions are what the agent does. Required.
	Actions []Action
	// OnReceipt is given each co-signed receipt before the initiator is. Its
	// error withholds the co-signature. Nil: receipts are not kept.
	OnReceipt func(ctx context.Context, receipt *VerifiedReceipt) error
	// Store holds consumed nonces. Nil: a [MemoryStore] started now.
	Store Store
	// Payments charges for sessions. Nil: every action is free.
	Payments PaymentVerifier
	// Attester offers TEE evidence in every session. Nil: none.
	Attester Attester
	// AllowContractualRetention accepts no_retention claims with no Attester.
	// The handler must then honour [Call].Retention by itself.
	AllowContractualRetention bool
	// AllowForeignReceiptID co-signs a receipt whose session_id is not the
	// session's, if all else matches. The reference's Session picks its own ID.
	AllowForeignReceiptID bool

	Limits Limits
	// Logger is optional.
	Logger *slog.Logger
	// OnEvent is optional. It must not block, and may be called concurrently.
	OnEvent func(Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// An Attester produces TEE evidence (section 13.6) that binds the token's
// nonce to the receiver's session DID.
type Attester interface {
	Attest(ctx context.Context, nonce string, sessionDID DID) (json.RawMessage, error)
}

// A Receiver is the receiving agent's side of the six phases. Serve it with a
// transport package. It is safe for concurrent use, and prints as a placeholder.
type Receiver struct {
	hidden
	cfg          ReceiverConfig
	did          DID
	verifier     *Verifier
	claimIssuers map[DID]bool
	limits       Limits
	now          func() time.Time
	rate         *tokenRate
	reporter

	ctx     context.Context // done on Close
	cancel  context.CancelFunc
	running sync.WaitGroup // calls and goroutines that Close waits for

	mu       sync.Mutex
	closed   bool
	sessions map[string]*served
	byDID    map[DID]*served
	held     int         // sessions, live or being opened
	heldBy   map[DID]int // the same, by principal
}

// NewReceiver returns a Receiver. Close it when done.
func NewReceiver(cfg ReceiverConfig) (*Receiver, error) {
	did, err := signerDID(cfg.Signer)
	if err != nil {
		return nil, within("ReceiverConfig.Signer", err)
	}
	verifier, err := NewVerifier(VerifierConfig{Trust: cfg.Trust, Store: cfg.Store, Limits: cfg.Limits, Now: cfg.Now})
	if err != nil {
		return nil, err
	}
	if cfg.Actions, err = checkActions(cfg.Actions); err != nil {
		return nil, err
	}
	r := &Receiver{
		cfg: cfg, did: did, verifier: verifier, claimIssuers: didSet(cfg.Trust.ClaimIssuers),
		limits: verifier.limits, now: verifier.now, reporter: reporter{cfg.Logger, cfg.OnEvent},
		rate:     newTokenRate(verifier.limits),
		sessions: map[string]*served{}, byDID: map[DID]*served{}, heldBy: map[DID]int{},
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r, nil
}

// DID returns the agent's DID.
func (r *Receiver) DID() DID { return r.did }

// SessionKey returns the key of the live session whose receiver session DID is
// given, for a transport that decrypts. The key is discarded with the session.
func (r *Receiver) SessionKey(sessionDID DID) (*SessionKey, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s, ok := r.byDID[sessionDID]
	if !ok {
		return nil, false
	}
	return s.key, true
}

// Abort ends a session, if it is live.
func (r *Receiver) Abort(sessionID string) {
	if s, err := r.find(sessionID); err == nil {
		s.end(fail(ErrClosed, "", "the session was aborted"))
	}
}

// Close ends every session, discards its key, and waits for handlers to return.
// A handler or a hook must not call it.
func (r *Receiver) Close() error {
	r.mu.Lock()
	r.closed = true
	live := slices.Collect(maps.Values(r.sessions))
	r.mu.Unlock()
	for _, s := range live {
		s.end(errReceiverClosed())
	}
	r.cancel()
	r.running.Wait()
	return nil
}

func errReceiverClosed() error { return fail(ErrClosed, "", "the receiver is closed") }

// enter counts a call that Close must wait for; r.running.Done ends it.
func (r *Receiver) enter() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errReceiverClosed()
	}
	r.running.Add(1)
	return nil
}

// joined returns a context that is done when ctx or other is.
func joined(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(other, cancel)
	return ctx, func() { stop(); cancel() }
}
