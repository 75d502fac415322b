package oscore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// KeyringConfig describes a [Keyring]. Its fields mean what they do in [Config].
type KeyringConfig struct {
	Store  Store
	Shared bool
	Limits Limits
	Now    func() time.Time
}

// Keyring holds one current context for each peer, and finds the context of an
// incoming request. After a rotation it also accepts the replaced context for
// [Limits.Grace], so that requests in flight are not lost. It is safe for
// concurrent use.
type Keyring struct {
	hidden
	cfg KeyringConfig

	change  sync.Mutex          // orders changes, and is held across calls to the store
	holders map[secretID]string // a master secret's peer; change guards it

	mu       sync.RWMutex
	current  map[string]*Context
	replaced map[string]*Context
	// byKID lists contexts by recipient ID, newest first. A list is never
	// changed in place.
	byKID map[string][]*Context
}

// NewKeyring returns a keyring that has resumed every context in the store.
func NewKeyring(ctx context.Context, cfg KeyringConfig) (*Keyring, error) {
	var err error
	if cfg.Limits, err = cfg.Limits.withDefaults(); err != nil {
		return nil, err
	}
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	k := &Keyring{
		cfg: cfg, current: make(map[string]*Context), replaced: make(map[string]*Context),
		byKID: make(map[string][]*Context), holders: make(map[secretID]string),
	}
	records, err := cfg.Store.List(ctx)
	if err != nil {
		return nil, storeError(err)
	}
	for _, r := range records {
		c, err := open(r, cfg.Store, cfg.Limits, cfg.Shared, true)
		if err != nil {
			return nil, err
		}
		if err := k.retire(ctx, k.replaced[r.Peer]); err != nil {
			return nil, err
		}
		k.install(c)
	}
	return k, nil
}

// Entry is a context to add to a [Keyring]. Its fields mean what they do in
// [Config].
type Entry struct {
	Peer          string
	Material      Material
	AllowFirstUse bool
	Negotiated    bool
	Credential    [32]byte
}

// Add makes e the peer's current context, which rotates its keys if it had one.
// Material that the keyring already holds for the peer changes nothing. The
// recipient ID must tell the peer from all others, alone or with the ID context,
// and no other peer may have the master secret.
func (k *Keyring) Add(ctx context.Context, e Entry) (*Context, error) {
	id, err := e.Material.ID()
	if err != nil {
		return nil, err
	}
	k.change.Lock()
	defer k.change.Unlock()
	for _, c := range k.byKID[string(e.Material.RecipientID)] {
		switch {
		case c.peer == e.Peer && c.id == id && c.retired.Load():
			return nil, &Error{Code: ErrRetired}
		case c.peer == e.Peer && c.id == id:
			return c, nil
		case c.peer != e.Peer && bytes.Equal(c.idContext, e.Material.IDContext):
			return nil, errorf(ErrConflict, "recipient ID %x belongs to peer %q", c.recipientID, c.peer)
		}
	}
	if holder, ok := k.holders[e.Material.secretID()]; ok && holder != e.Peer {
		return nil, errorf(ErrConflict, "peer %q has the master secret, and so could pose as %q", holder, e.Peer)
	}
	// The stored order must be the order of rotation, whatever the clock does.
	created := k.cfg.Now()
	if old := k.current[e.Peer]; old == nil && len(k.current) >= k.cfg.Limits.Peers {
		return nil, errorf(ErrFull, "Limits.Peers is %d", k.cfg.Limits.Peers)
	} else if old != nil && created.Sub(old.created) < time.Millisecond {
		created = old.created.Add(time.Millisecond)
	}
	c, err := NewContext(ctx, Config{
		Peer: e.Peer, Material: e.Material, AllowFirstUse: e.AllowFirstUse, Negotiated: e.Negotiated, Credential: e.Credential,
		Store: k.cfg.Store, Shared: k.cfg.Shared, Limits: k.cfg.Limits, Now: func() time.Time { return created },
	})
	if err != nil {
		return nil, err
	}
	if err := k.retire(ctx, k.replaced[e.Peer]); err != nil {
		return nil, err
	}
	k.install(c)
	return c, nil
}

func (k *Keyring) install(c *Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if old := k.current[c.peer]; old != nil {
		k.replaced[c.peer] = old
	}
	k.current[c.peer], k.holders[c.secret] = c, c.peer
	k.byKID[string(c.recipientID)] = append([]*Context{c}, k.byKID[string(c.recipientID)]...)
}

// retire erases c, if it is not nil. The context stops working even if the
// store fails, and stays listed so that a later call can finish the job.
func (k *Keyring) retire(ctx context.Context, c *Context) error {
	if c == nil {
		return nil
	}
	c.retired.Store(true)
	if err := k.cfg.Store.Retire(ctx, c.id); err != nil {
		return storeError(err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.current[c.peer] == c {
		delete(k.current, c.peer)
	} else {
		delete(k.replaced, c.peer)
	}
	if other := cmp.Or(k.current[c.peer], k.replaced[c.peer]); other == nil || other.secret != c.secret {
		delete(k.holders, c.secret)
	}
	kid := string(c.recipientID)
	if k.byKID[kid] = slices.DeleteFunc(slices.Clone(k.byKID[kid]), func(o *Context) bool { return o == c }); len(k.byKID[kid]) == 0 {
		delete(k.byKID, kid)
	}
	return nil
}

// Remove retires a peer's contexts, and any other that the store has under its
// name, for which it reads the whole store. Their secrets cannot be added again.
// If the store fails, they stop working in this keyring; repeat the call.
func (k *Keyring) Remove(ctx context.Context, peer string) error {
	k.change.Lock()
	defer k.change.Unlock()
	current := k.current[peer]
	if current != nil {
		current.retired.Store(true)
	}
	// The older goes first, or a crash would leave it as the current one.
	if err := k.retire(ctx, k.replaced[peer]); err != nil {
		return err
	}
	if err := k.retire(ctx, current); err != nil {
		return err
	}
	// An Add that failed, or another process, may have left more.
	records, err := k.cfg.Store.List(ctx)
	for _, r := range records {
		if err == nil && r.Peer == peer {
			err = k.cfg.Store.Retire(ctx, r.ID)
		}
	}
	if err != nil {
		return storeError(err)
	}
	return nil
}

// Expire erases the replaced contexts whose grace is over. They are refused
// from that moment whether or not it is called.
func (k *Keyring) Expire(ctx context.Context) error {
	k.change.Lock()
	defer k.change.Unlock()
	for _, c := range k.replaced {
		if k.pastGrace(c) {
			if err := k.retire(ctx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func (k *Keyring) pastGrace(c *Context) bool {
	current := k.Context(c.peer)
	return current != c && (current == nil || k.cfg.Now().Sub(current.created) >= k.cfg.Limits.Grace)
}

// Context returns the context for requests to a peer, or nil.
func (k *Keyring) Context(peer string) *Context {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.current[peer]
}

// HasRecipientID reports whether any context has the recipient ID. A key
// exchange uses it to pick a free one.
func (k *Keyring) HasRecipientID(id []byte) bool { return len(k.lookup(id)) > 0 }

func (k *Keyring) lookup(kid []byte) []*Context {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.byKID[string(kid)]
}

// UnprotectRequest is [Context.UnprotectRequest] under the context that the
// request names, which [Exchange.Context] then returns.
func (k *Keyring) UnprotectRequest(ctx context.Context, dst, msg []byte, ex *Exchange) ([]byte, error) {
	ex.reset(nil, roleNone, partialIV{}, false)
	p, err := parseProtected(msg, true)
	if err != nil {
		return nil, err
	}
	candidates := k.lookup(p.kid)
	for _, c := range candidates {
		// A request may leave out its ID context only where that costs no more
		// than two decryptions.
		if !c.named(&p) || !p.hasContext && c.idContext != nil && len(candidates) > 2 || k.pastGrace(c) {
			continue
		}
		var out []byte
		if out, err = c.unprotectRequest(ctx, dst, &p, ex); err == nil || !errors.Is(err, ErrDecrypt) {
			return out, err
		}
	}
	if err == nil {
		err = &Error{Code: ErrUnknownContext}
	}
	return nil, err
}
