package ztnp

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// A KeySource is an Issuer or a Sponsor, as seen by those who trust it. A
// [*KeySet] is a fixed one, an [*Issuer] is its own, and package ztnphttp has one
// that fetches. Its methods must be safe for concurrent use.
type KeySource interface {
	// ID returns the iss of its tokens. It never changes.
	ID() string
	// Keys returns its keys. kid is the one wanted, so that a cache knows when to refresh.
	Keys(ctx context.Context, kid string) (*KeySet, error)
	// Revoked reports whether it has withdrawn the subject or the assertion.
	Revoked(ctx context.Context, subject, assertionID string) (bool, error)
}

// Key is a public key in a KeySet.
type Key struct {
	// ID is the kid. Empty means the key's RFC 7638 thumbprint.
	ID string
	// Public is an ed25519.PublicKey, a P-256 *ecdsa.PublicKey, or one of
	// circl's ML-DSA public keys.
	Public crypto.PublicKey
	// The key verifies nothing before NotBefore, or from Expires on. Zero means no bound.
	NotBefore, Expires time.Time
}

// KeySet is an Issuer Key Set (section 6) or a Sponsor Key Set (section 10.3):
// a JWKS with an iss. It is immutable.
type KeySet struct {
	id   string
	keys []setKey
}

type setKey struct {
	Key
	public jose.PublicKey
}

// NewKeySet returns the key set of the Issuer or Sponsor id.
func NewKeySet(id string, keys ...Key) (*KeySet, error) {
	s, err := newKeySet(id, keys)
	if err != nil {
		return nil, errorf(ErrConfig, "key set: %v", err)
	}
	return s, nil
}

var errNoKeys = errors.New("it has no EdDSA, ES256 or ML-DSA signing key")

func newKeySet(id string, keys []Key) (*KeySet, error) {
	if !validID(id) {
		return nil, errors.New("iss is missing, too long, or has control characters")
	}
	if len(keys) == 0 {
		return nil, errNoKeys
	}
	s := &KeySet{id: id}
	for _, k := range keys {
		public, err := supported(jose.NewPublicKey(k.Public))
		if err != nil {
			return nil, err
		}
		k.ID = cmp.Or(k.ID, public.Thumbprint())
		if s.find(k.ID) != nil {
			return nil, fmt.Errorf("two keys have the kid %.64q", k.ID)
		}
		s.keys = append(s.keys, setKey{k, public})
	}
	return s, nil
}

type keySetDocument struct {
	Issuer string        `json:"iss"`
	Keys   []keyDocument `json:"keys"`
}

type keyDocument struct {
	jose.JWK
	NotBefore *int64 `json:"nbf,omitzero"`
	Expires   *int64 `json:"exp,omitzero"`
}

// ParseKeySet reads a key set, which may have a byte-order mark or be UTF-16. It
// skips keys of other types (RFC 7517 section 5), and refuses private keys.
func ParseKeySet(data []byte) (*KeySet, error) {
	s, err := parseKeySet(data)
	if err != nil {
		return nil, malformed(ErrMalformed, "key set", err)
	}
	return s, nil
}

func parseKeySet(data []byte) (*KeySet, error) {
	text, err := readFile(data)
	if err != nil {
		return nil, err
	}
	var doc keySetDocument
	if err := strictjson.Unmarshal(text, &doc); err != nil {
		return nil, err
	}
	var keys []Key
	var skipped error // the first
	for i, d := range doc.Keys {
		public, err := supportedJWK(&d.JWK)
		if errors.Is(err, jose.ErrUnsupportedKey) {
			skipped = cmp.Or(skipped, fmt.Errorf("key %d: %w", i+1, err))
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("key %d: %w", i+1, err)
		}
		k := Key{ID: d.Kid, Public: public.Crypto()}
		for bound, unix := range map[*time.Time]*int64{&k.NotBefore: d.NotBefore, &k.Expires: d.Expires} {
			if unix == nil {
				continue
			}
			if *unix != 0 && !validTime(*unix) {
				return nil, fmt.Errorf("key %d: nbf and exp must be in Unix seconds", i+1)
			}
			*bound = time.Unix(*unix, 0).UTC()
		}
		keys = append(keys, k)
	}
	if len(keys) == 0 && skipped != nil {
		return nil, fmt.Errorf("%w; %w", errNoKeys, skipped)
	}
	return newKeySet(doc.Issuer, keys)
}

// MarshalJSON returns the document that ParseKeySet reads.
func (s *KeySet) MarshalJSON() ([]byte, error) {
	optional := func(t time.Time) *int64 {
		if t.IsZero() {
			return nil
		}
		return new(t.Unix())
	}
	doc := keySetDocument{Issuer: s.id}
	for _, k := range s.keys {
		d := keyDocument{k.public.JWK(), optional(k.NotBefore), optional(k.Expires)}
		d.Kid, d.Use = k.ID, "sig"
		doc.Keys = append(doc.Keys, d)
	}
	return strictjson.Marshal(doc)
}

// ID returns the set's iss.
func (s *KeySet) ID() string {
	if s == nil {
		return ""
	}
	return s.id
}

// Key returns the key whose ID is kid.
func (s *KeySet) Key(kid string) (Key, bool) {
	if k := s.find(kid); k != nil {
		return k.Key, true
	}
	return Key{}, false
}

// Keys implements KeySource: it returns s.
func (s *KeySet) Keys(context.Context, string) (*KeySet, error) { return s, nil }

// Revoked implements KeySource. A bare key set knows of no revocations, so
// assertions that it verifies last until they expire (section 10.6).
func (s *KeySet) Revoked(context.Context, string, string) (bool, error) { return false, nil }

func (s *KeySet) find(kid string) *setKey {
	if i := slices.IndexFunc(s.keys, func(k setKey) bool { return k.ID == kid }); i >= 0 {
		return &s.keys[i]
	}
	return nil
}
