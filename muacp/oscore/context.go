package oscore

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// Config describes a [Context].
type Config struct {
	// Peer names the other end. Stored material is refused for any other peer.
	Peer     string
	Material Material

	// Store keeps the sequence numbers. Nil means a new [MemoryStore].
	Store Store

	// AllowFirstUse vouches that, if the store does not know the material, it
	// has never protected a message, and may start at sequence number 0. Set it
	// when provisioning, not on every start: if the store is ever lost, it lets
	// nonces repeat.
	AllowFirstUse bool

	// Negotiated says that a key exchange has just produced the material. It
	// implies AllowFirstUse, and the store keeps nothing once it is retired.
	Negotiated bool
	// Credential is a hash of the credential that the peer proved in that
	// exchange, or zero. It is stored, so that the keys can be refused once the
	// credential is no longer trusted.
	Credential [32]byte

	// Shared says that several processes use the context at once, and costs a
	// write to the store for each request. One received is also checked with
	// [Store.Accept], so that a replica refuses what another has accepted. One
	// sent takes the next number from the store, so that no replica falls behind
	// the peer's replay window.
	Shared bool

	Limits Limits
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Limits tunes contexts and keyrings. A zero field takes its default.
type Limits struct {
	// Reserve is how many sequence numbers one write to the store reserves, at
	// most 2^20. A restart skips the unused ones. Default 4,096.
	Reserve int
	// Peers bounds a [Keyring]. Default 65,536.
	Peers int
	// Grace is how long a [Keyring] accepts requests under a context that it
	// has replaced. Default 5 minutes.
	Grace time.Duration
}

const (
	maxReserve    = 1 << 20
	sequenceLimit = 1 << 40 // section 7.2.1
	echoSize      = 8
)

func (l Limits) withDefaults() (Limits, error) {
	if l.Reserve < 0 || l.Reserve > maxReserve || l.Peers < 0 || l.Grace < 0 {
		return l, errorf(ErrConfig, "Limits must not be negative, nor Limits.Reserve above %d", maxReserve)
	}
	if l.Reserve == 0 {
		l.Reserve = 4096
	}
	if l.Peers == 0 {
		l.Peers = 1 << 16
	}
	if l.Grace == 0 {
		l.Grace = 5 * time.Minute
	}
	return l, nil
}

// Context is the security context shared with one peer, for both directions and
// both roles. It is safe for concurrent use, and prints as a placeholder.
type Context struct {
	hidden

	id                               ID
	peer                             string
	credential                       [32]byte
	secret                           secretID
	senderID, recipientID, idContext []byte
	commonIV                         muacpcose.Nonce
	created                          time.Time
	store                            Store
	reserve                          uint64
	shared, negotiated               bool
	// resumed means that another process may have answered any given request,
	// so a response never reuses the request's nonce.
	resumed bool
	retired atomic.Bool

	sequence struct {
		sync.Mutex
		next, end uint64 // reserved and unused
		counter   uint64 // the store's, when last seen
	}
	sender struct {
		sync.Mutex
		ccm *muacpcose.CCM
	}
	recipient struct {
		sync.Mutex
		ccm    *muacpcose.CCM
		window window
		// synced is false until a resumed context sees echo in a request.
		synced bool
	}
	echo [echoSize]byte
}

// NewContext derives a context. If the store knows the material, the context
// resumes; if not, it fails with [ErrNoState] unless cfg allows a first use.
func NewContext(ctx context.Context, cfg Config) (*Context, error) {
	limits, err := cfg.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	id, err := cfg.Material.ID()
	if err != nil {
		return nil, err
	}
	record := Record{ID: id, Peer: cfg.Peer, Material: cfg.Material, Negotiated: cfg.Negotiated, Credential: cfg.Credential, Created: cfg.Now()}
	if cfg.AllowFirstUse || cfg.Negotiated {
		switch err := cfg.Store.Create(ctx, record); {
		case err == nil:
			return open(record, cfg.Store, limits, cfg.Shared, false)
		case !errors.Is(err, ErrConflict):
			return nil, storeError(err)
		}
	}
	stored, err := cfg.Store.Lookup(ctx, id)
	switch {
	case errors.Is(err, ErrNoState):
		return nil, errorf(ErrNoState, "starting the secret for peer %q at sequence number 0 could repeat nonces; "+
			"set Store to the one it was used with, or AllowFirstUse if it is new", cfg.Peer)
	case err != nil:
		return nil, storeError(err)
	case stored.Peer != cfg.Peer || !bytes.Equal(stored.Material.RecipientID, cfg.Material.RecipientID):
		return nil, errorf(ErrConflict, "the secret is stored for peer %q, recipient ID %x", stored.Peer, stored.Material.RecipientID)
	}
	return open(stored, cfg.Store, limits, cfg.Shared, true)
}

func open(r Record, store Store, limits Limits, shared, resumed bool) (*Context, error) {
	keys, err := r.Material.derive()
	if err != nil {
		return nil, err
	}
	if idOf(keys.Sender, keys.CommonIV) != r.ID {
		return nil, errorf(ErrUnavailable, "record %s holds another context's material", r.ID)
	}
	c := &Context{
		id: r.ID, peer: r.Peer, created: r.Created, negotiated: r.Negotiated,
		credential: r.Credential, secret: r.Material.secretID(),
		senderID:    bytes.Clone(r.Material.SenderID),
		recipientID: bytes.Clone(r.Material.RecipientID),
		idContext:   bytes.Clone(r.Material.IDContext),
		commonIV:    keys.CommonIV,
		store:       store, reserve: uint64(limits.Reserve), shared: shared, resumed: resumed,
	}
	c.sender.ccm = muacpcose.NewCCM(keys.Sender, muacpcose.TagSize)
	c.recipient.ccm = muacpcose.NewCCM(keys.Recipient, muacpcose.TagSize)
	c.recipient.synced = !resumed
	rand.Read(c.echo[:])
	return c, nil
}

// ID returns the context's name in its store.
func (c *Context) ID() ID { return c.id }

// Peer returns the name of the other end.
func (c *Context) Peer() string { return c.peer }

// Created returns when the context was first stored.
func (c *Context) Created() time.Time { return c.created }

// Negotiated reports whether the context came from a key exchange.
func (c *Context) Negotiated() bool { return c.negotiated }

// Credential returns the [Config.Credential] that the context was stored with.
func (c *Context) Credential() [32]byte { return c.credential }

// nextSequence returns a number that no process has used (appendix B.1.1). If
// highest is set, it is also above any that a process has used.
func (c *Context) nextSequence(ctx context.Context, highest bool) (partialIV, error) {
	s := &c.sequence
	s.Lock()
	defer s.Unlock()
	seq := s.next
	var err error
	switch {
	case highest:
		seq, err = c.take(ctx, 1)
	case s.next < s.end:
		s.next++
	default:
		if seq, err = c.take(ctx, c.reserve); err == nil {
			s.next, s.end = seq+1, seq+c.reserve
		}
	}
	switch {
	case err != nil:
		return partialIV{}, err
	case seq >= sequenceLimit:
		return partialIV{}, &Error{Code: ErrExhausted}
	}
	return newPartialIV(seq), nil
}

// take reserves n numbers, and returns the first. It needs the sequence lock.
func (c *Context) take(ctx context.Context, n uint64) (uint64, error) {
	first, err := c.store.Reserve(ctx, c.id, n)
	switch {
	case err != nil:
		return 0, storeError(err)
	case first < c.sequence.counter:
		return 0, errorf(ErrUnavailable, "the counter went back from %d to %d", c.sequence.counter, first)
	}
	c.sequence.counter = first + n
	return first, nil
}
