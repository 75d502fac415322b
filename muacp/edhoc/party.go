package edhoc

import (
	"slices"
	"sync"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// Config describes a [Party].
type Config struct {
	// Identities holds at least one identity. More let the party serve both
	// cipher suites, or both ways of authenticating. The first that suits an
	// exchange is used.
	Identities []Identity
	// Peers names the credentials that are trusted. With none, nobody is, until
	// [Party.SetPeer].
	Peers map[string]*Credential
	// LongMACs selects suites 1 and 3 in place of 0 and 2: the exchange has MACs
	// and tags of 16 bytes, not 8. Both ends must set it. OSCORE is the same.
	LongMACs bool
}

// Party starts and answers exchanges. It keeps nothing of them, is safe for
// concurrent use, and prints as a placeholder.
type Party struct {
	hidden
	identities []*Identity
	suites     []int
	macSize    int

	mu      sync.RWMutex
	peers   map[string]*Credential
	holders map[string]string   // a public key's point to its peer
	named   map[string][]string // an ID_CRED_x to the peers that it may mean
}

// NewParty checks cfg and returns a party.
func NewParty(cfg Config) (*Party, error) {
	if len(cfg.Identities) == 0 {
		return nil, errorf(ErrConfig, "set Identities; see NewIdentity")
	}
	p := &Party{peers: make(map[string]*Credential), holders: make(map[string]string), named: make(map[string][]string)}
	if p.macSize = muacpcose.TagSize; cfg.LongMACs {
		p.macSize = muacpcose.LongTagSize
	}
	for _, id := range cfg.Identities {
		if err := id.check(); err != nil {
			return nil, err
		}
		p.identities = append(p.identities, &id)
		if s := p.number(id.Credential.suite); !slices.Contains(p.suites, s) {
			p.suites = append(p.suites, s)
		}
	}
	for name, c := range cfg.Peers {
		if err := p.SetPeer(name, c); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// SetPeer trusts c as the named peer, in place of any earlier credential. One
// key cannot be that of two peers, or of a peer and this party.
func (p *Party) SetPeer(name string, c *Credential) error {
	if name == "" || c == nil || c.point == "" {
		return errorf(ErrConfig, "give peer %q a name and a credential", name)
	}
	if slices.ContainsFunc(p.identities, func(id *Identity) bool { return id.Credential.point == c.point }) {
		return errorf(ErrConfig, "peer %q has this party's own key", name)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if other, ok := p.holders[c.point]; ok && other != name {
		return errorf(ErrConfig, "peers %q and %q have the same key", other, name)
	}
	p.remove(name)
	p.peers[name], p.holders[c.point] = c, name
	for _, reference := range c.references() {
		p.named[reference] = append(p.named[reference], name)
	}
	return nil
}

// RemovePeer stops trusting a peer, also in exchanges under way. A
// muacpcoap.Endpoint then refuses the keys that were agreed with it, as it does
// when SetPeer replaces its credential. Any other user of those keys must
// compare [Session.Credential] with [Party.Peer] itself.
func (p *Party) RemovePeer(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(name)
}

func (p *Party) remove(name string) {
	c := p.peers[name]
	if c == nil {
		return
	}
	delete(p.peers, name)
	delete(p.holders, c.point)
	for _, reference := range c.references() {
		if p.named[reference] = slices.DeleteFunc(p.named[reference], func(n string) bool { return n == name }); len(p.named[reference]) == 0 {
			delete(p.named, reference)
		}
	}
}

// Peer returns the credential that is trusted under a name, or nil.
func (p *Party) Peer(name string) *Credential {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.peers[name]
}

func (c *Credential) references() []string {
	if c.reference == "" {
		return []string{c.value}
	}
	return []string{c.reference, c.value}
}

// candidates returns the peers that an ID_CRED_x may mean.
func (p *Party) candidates(reference []byte) map[string]*Credential {
	p.mu.RLock()
	defer p.mu.RUnlock()
	found := make(map[string]*Credential)
	for _, name := range p.named[string(reference)] {
		found[name] = p.peers[name]
	}
	return found
}

func (p *Party) identity(suits func(*Credential) bool) *Identity {
	for _, id := range p.identities {
		if suits(id.Credential) {
			return id
		}
	}
	return nil
}

// checkIDs makes sure that connection identifiers can be OSCORE's sender IDs
// (section 3.3.3).
func checkIDs(code Code, initiator, responder []byte) error {
	if max(len(initiator), len(responder)) > muacpcose.MaxID || slices.Equal(initiator, responder) {
		return errorf(code, "connection identifiers must differ, and have at most %d bytes", muacpcose.MaxID)
	}
	return nil
}
