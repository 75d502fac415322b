package npamp

import (
	"cmp"
	"context"
	"slices"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	shake "github.com/agentproto/agentproto/internal/npampshake"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// An Endpoint is an identity and a policy, from which any number of
// associations are made, in either role. It is safe for concurrent use.
type Endpoint struct {
	cfg       Config
	trusted   map[KeyID]bool
	revisions []*wire.Revision
}

// NewEndpoint checks cfg, and returns its Endpoint.
func NewEndpoint(cfg Config) (*Endpoint, error) {
	if err := cfg.fill(); err != nil {
		return nil, err
	}
	e := &Endpoint{cfg: cfg, trusted: make(map[KeyID]bool, len(cfg.TrustedKeys))}
	for _, id := range cfg.TrustedKeys {
		e.trusted[id] = true
	}
	var usable []shake.Key
	for _, key := range cfg.Identity.list() {
		sameKind := func(id KeyID) bool { return id.scheme == key.Public.Scheme }
		if len(e.trusted) == 0 || slices.ContainsFunc(cfg.TrustedKeys, sameKind) {
			usable = append(usable, key)
		}
	}
	e.cfg.Identity = &Identity{keys: &usable}
	if len(e.profiles(cfg.Profile, e.ceiling(crypt.FromServer))) == 0 {
		return nil, e.noKey()
	}
	if len(cfg.Revisions) == 0 {
		cfg.Revisions = []Revision{Draft01, Draft02, Draft00}
	}
	for _, r := range cfg.Revisions {
		rules, err := r.rules()
		if err != nil {
			return nil, err
		}
		e.revisions = append(e.revisions, rules)
	}
	return e, nil
}

func (e *Endpoint) noKey() error {
	return errorf(ErrConfig, "at profile %v, Config.Identity and TrustedKeys have no kind of key in common: Standard takes Ed25519, Sovereign ML-DSA-87, and High either", e.cfg.Profile)
}

// Protocols returns the ALPN names that a TLS transport should offer, in order
// of preference.
func (e *Endpoint) Protocols() []string {
	var names []string
	for _, r := range e.revisions {
		if !slices.Contains(names, r.ALPN) {
			names = append(names, r.ALPN)
		}
	}
	return names
}

// Limits returns the configuration's limits, with their defaults filled in.
func (e *Endpoint) Limits() Limits { return e.cfg.Limits }

// Client runs the handshake as the side that dialled. The association owns t,
// and an error closes it. ctx bounds the handshake only.
//
// The client has the last word of the handshake, so a server's refusal of its
// key arrives as the association's error. [Association.Ping] finds out at once.
func (e *Endpoint) Client(ctx context.Context, t Transport) (*Association, error) {
	return e.establish(ctx, t, crypt.FromClient)
}

// Server runs the handshake as the side that accepted. The association owns t,
// and an error closes it. ctx bounds the handshake only.
func (e *Endpoint) Server(ctx context.Context, t Transport) (*Association, error) {
	return e.establish(ctx, t, crypt.FromServer)
}

func (e *Endpoint) ceiling(role crypt.Direction) Profile {
	if role == crypt.FromClient {
		return cmp.Or(e.cfg.MaxProfile, e.cfg.Profile)
	}
	return cmp.Or(e.cfg.MaxProfile, Sovereign)
}

// profiles returns those in a range for which we have a key, highest first.
func (e *Endpoint) profiles(lowest, highest Profile) []uint8 {
	var list []uint8
	for p := uint8(highest); p >= uint8(lowest); p-- {
		if slices.ContainsFunc(e.cfg.Identity.list(), func(k shake.Key) bool { return k.Public.Scheme.Allowed(p) }) {
			list = append(list, p)
		}
	}
	return list
}

// policy returns the configuration of one handshake.
func (e *Endpoint) policy(ctx context.Context, role crypt.Direction, protocol string) (shake.Config, error) {
	lowest := e.cfg.Profile
	if e.cfg.AllowReadOnly != nil {
		lowest = Standard
	}
	cfg := shake.Config{
		Revisions: slices.DeleteFunc(slices.Clone(e.revisions), func(r *wire.Revision) bool { return r.ALPN != protocol }),
		Profiles:  e.profiles(lowest, e.ceiling(role)),
		Keys:      e.cfg.Identity.list(),
		Suites:    []uint16{crypt.AES256GCM, crypt.ChaCha20Poly1305},
		Trust:     func(key crypt.PublicKey, p uint8) error { return e.trust(ctx, keyID(key), Profile(p)) },
	}
	if !e.cfg.DisableExtension {
		cfg.Settings = e.settings
	}
	switch {
	case len(cfg.Revisions) == 0:
		return cfg, errorf(ErrNegotiation, "TLS agreed on the protocol %.40q, not on one of %q", protocol, e.Protocols())
	case len(cfg.Profiles) == 0:
		return cfg, e.noKey()
	}
	return cfg, nil
}

func (e *Endpoint) trust(ctx context.Context, key KeyID, profile Profile) error {
	if len(e.trusted) > 0 && !e.trusted[key] {
		return errorf(ErrUntrustedPeer, "%v is not in Config.TrustedKeys", key)
	}
	if e.cfg.VerifyPeer != nil {
		if err := e.cfg.VerifyPeer(ctx, key, profile); err != nil {
			return &Error{Code: ErrUntrustedPeer, Detail: key.String(), Err: err}
		}
	}
	return nil
}

func (e *Endpoint) settings(profile uint8) *shake.Settings {
	limits := &e.cfg.Limits
	s := &shake.Settings{MaxMessage: uint64(limits.MessageSize), Window: uint64(limits.ReceiveBuffer), ChannelWindow: limits.channelWindow()}
	for _, ch := range e.cfg.channelsAt(Profile(profile)) {
		s.Channels = append(s.Channels, uint16(ch))
		if slices.Contains(e.cfg.Compress, ch) {
			s.Compressed = append(s.Compressed, uint16(ch))
		}
	}
	return s
}
