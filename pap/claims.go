package pap

import (
	"bytes"
	"crypto"
	"encoding/json"
	"maps"
	"slices"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// claimsVersion is the version of the form that [Claims.Export] writes.
const claimsVersion = 1

// Claims are a principal's personal data: the SD-JWT object of section 7.2.
// They are immutable, and print as a placeholder.
//
// A claim's key is a property reference. A key with no type, such as "name" or
// "schema:name", is a property of schema:Person.
type Claims struct {
	hidden
	byRef      *map[string]Disclosure // a pointer, which fmt does not follow
	commitment *Commitment            // nil until signed
}

// ParseClaims reads a JSON object of claim values, such as {"name": "Alice"}.
// An [Initiator] salts and signs such claims afresh for every session.
func ParseClaims(data []byte) (*Claims, error) {
	values, err := decodeFile[map[string]json.RawMessage]("claims", data)
	if err != nil {
		return nil, err
	}
	if *values == nil {
		return nil, fail(ErrMalformed, "7.2", "claims must be a JSON object")
	}
	return newClaims(*values, nil)
}

func newClaims(values map[string]json.RawMessage, salts map[string]string) (*Claims, error) {
	if len(values) > maxItems {
		return nil, fail(ErrLimit, "", "%d claims are over the limit of %d", len(values), maxItems)
	}
	byRef := make(map[string]Disclosure, len(values))
	for _, key := range slices.Sorted(maps.Keys(values)) {
		ref := vocab.Normalize(key)
		if !vocab.IsReference(ref) {
			return nil, fail(ErrMalformed, "5.4.4", "the claim key %s is not a property reference", quote(key))
		}
		if other, ok := byRef[ref]; ok {
			return nil, fail(ErrMalformed, "7.2", "the claims %s and %s name one property", quote(other.Key), quote(key))
		}
		value, err := canon.Value(values[key])
		if err != nil {
			return nil, fail(ErrMalformed, "7.2", "the claim %s nests too deeply", quote(key))
		}
		byRef[ref] = Disclosure{Salt: salts[key], Key: key, Value: value}
	}
	return &Claims{byRef: &byRef}, nil
}

// Sign returns the claims with fresh salts, committed to by issuer (section
// 7.4). Sessions that show one commitment can be linked by it, so sign claims
// ahead only when the receiver must see who vouches for them.
func (c *Claims) Sign(issuer crypto.Signer) (*Claims, error) {
	return c.sign(issuer, c.Properties())
}

// sign commits to the claims that refs name, and to no other.
func (c *Claims) sign(issuer crypto.Signer, refs []string) (*Claims, error) {
	did, err := signerDID(issuer)
	if err != nil {
		return nil, err
	}
	byRef := make(map[string]Disclosure, len(refs))
	commitment := &Commitment{Issuer: did, Hashes: []string{}}
	for _, ref := range refs {
		d, err := c.find(ref)
		if err != nil {
			return nil, err
		}
		d.Salt = uuid.NewString()
		hash, err := d.Hash()
		if err != nil {
			return nil, err
		}
		byRef[ref], commitment.Hashes = d, append(commitment.Hashes, hash)
	}
	slices.Sort(commitment.Hashes)
	if commitment.Signature, err = signAs(issuer, did, commitment.signedForm); err != nil {
		return nil, err
	}
	return &Claims{byRef: &byRef, commitment: commitment}, nil
}

// Properties returns the references of the claims held, sorted.
func (c *Claims) Properties() []string { return slices.Sorted(maps.Keys(c.all())) }

// Get returns the value of the claim that ref names, or nil.
func (c *Claims) Get(ref string) json.RawMessage {
	return bytes.Clone(c.all()[vocab.Normalize(ref)].Value)
}

// Text returns the claim that ref names if it is a string, or else "".
func (c *Claims) Text(ref string) string {
	var s string
	_ = json.Unmarshal(c.Get(ref), &s) // any other value leaves s empty
	return s
}

// Disclose returns the commitment of signed claims, and the disclosures of the
// claims that refs name. It consults no mandate; an [Initiator] does.
func (c *Claims) Disclose(refs ...string) (*Commitment, []Disclosure, error) {
	if !c.signed() {
		return nil, nil, fail(ErrUnsigned, "7.4", "the claims are not signed")
	}
	disclosures := make([]Disclosure, 0, len(refs))
	for _, ref := range vocab.Set(refs) {
		d, err := c.find(ref)
		if err != nil {
			return nil, nil, err
		}
		d.Value = bytes.Clone(d.Value)
		disclosures = append(disclosures, d)
	}
	commitment := *c.commitment
	commitment.Hashes = slices.Clone(commitment.Hashes)
	return &commitment, disclosures, nil
}

// Export returns signed claims, with every value and salt, for their holder to
// keep. It is never sent to a receiver. [ImportClaims] reads it.
func (c *Claims) Export() ([]byte, error) {
	if !c.signed() {
		return nil, fail(ErrUnsigned, "7.4", "the claims are not signed")
	}
	values, salts := map[string]json.RawMessage{}, map[string]json.RawMessage{}
	for _, d := range c.all() {
		values[d.Key] = d.Value
		salts[d.Key], _ = json.Marshal(d.Salt) // a string always encodes
	}
	return encode("claims", func(w *canon.Writer) {
		w.Object("")
		w.Uint("version", claimsVersion)
		w.String("issuer", string(c.commitment.Issuer))
		w.Map("claims", values)
		w.Map("salts", salts)
		w.String("signature", c.commitment.Signature)
		w.EndObject()
	})
}

// ImportClaims reads the object of section 7.2, as [Claims.Export] writes it,
// and checks its signature.
func ImportClaims(data []byte) (*Claims, error) {
	stored, err := decodeFile[struct {
		Version   int                        `json:"version"`
		Issuer    DID                        `json:"issuer"`
		Claims    map[string]json.RawMessage `json:"claims"`
		Salts     map[string]string          `json:"salts"`
		Algorithm string                     `json:"algorithm"`
		Signature string                     `json:"signature"`
	}]("signed claims", data)
	if err != nil {
		return nil, err
	}
	if stored.Version > claimsVersion {
		return nil, fail(ErrMalformed, "", "signed claims of version %d need a newer release", stored.Version)
	}
	if err := checkAlgorithm(stored.Algorithm); err != nil {
		return nil, err
	}
	c, err := newClaims(stored.Claims, stored.Salts)
	if err != nil {
		return nil, err
	}
	c.commitment = &Commitment{Issuer: stored.Issuer, Signature: stored.Signature}
	for _, d := range c.all() {
		hash, err := d.Hash()
		if err != nil {
			return nil, err
		}
		c.commitment.Hashes = append(c.commitment.Hashes, hash)
	}
	slices.Sort(c.commitment.Hashes)
	if err := c.commitment.Verify(nil); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Claims) all() map[string]Disclosure {
	if c == nil || c.byRef == nil {
		return nil
	}
	return *c.byRef
}

func (c *Claims) signed() bool { return c != nil && c.commitment != nil }

func (c *Claims) find(ref string) (Disclosure, error) {
	d, ok := c.all()[ref]
	if !ok {
		return d, fail(ErrUndisclosed, "7.3", "there is no claim for %s", quote(ref))
	}
	return d, nil
}
