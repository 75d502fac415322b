package market

import (
	"cmp"
	"crypto"
	"slices"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

const (
	maxAdSize = 8 << 10 // compact JSON
	maxAdFile = 8 * maxAdSize
	maxList   = 64
	// maxPairs bounds capabilities times object types: an index has an entry for each.
	maxPairs = 256

	adName           = "advertisement"
	schemaContext    = "https://schema.org"
	serviceType      = "schema:Service"
	organizationType = "schema:Organization"
	defaultTTLMin    = 300
	referenceVersion = "0.1.0"
)

// An Advertisement says what an agent does and what it must be told (section
// 9.1). It is plain data: only a [VerifiedAdvertisement] shows who signed it.
// It holds up to 8 KiB of JSON, 64 entries a list, and 256 pairs of a capability
// and an object type.
type Advertisement struct {
	Name string
	// Version is the reference implementation's member, signed if it is set.
	Version     string
	Provider    Provider
	Capability  []string // action types; at least one
	ObjectTypes []string
	// RequiresDisclosure lists property references such as "schema:Person.name".
	RequiresDisclosure []string
	Returns            []string
	// TTLMin is the shortest session, in seconds. Absent from JSON, it is 300.
	TTLMin uint64
	// Metrics are the operator's own word. They are not signed or hashed.
	Metrics   *Metrics
	SignedBy  pap.DID
	Signature string
}

// A Provider is the operator of an agent (section 9.2). Tokens target its DID.
type Provider struct {
	Name string
	DID  pap.DID
}

// Sign sets SignedBy and Signature (section 9.4). pap-protocol 0.8.3 verifies
// only [pap.FormReference], which gives Version a default and signs it.
func (a *Advertisement) Sign(operator crypto.Signer, form pap.Form) error {
	did, err := document.SignerDID(operator)
	if err != nil {
		return err
	}
	signed := *a
	signed.SignedBy = did
	switch {
	case form == pap.FormReference:
		signed.Version = cmp.Or(a.Version, referenceVersion)
	case form != pap.FormDraft || a.Version != "":
		return fault.Config("sign in pap.FormReference, or in pap.FormDraft with no Version")
	}
	if err := signed.check(); err != nil {
		return err
	}
	if signed.Signature, err = document.Sign(adName, operator, signed.writeSigned); err != nil {
		return err
	}
	if _, err := signed.MarshalJSON(); err != nil {
		return err
	}
	*a = signed
	return nil
}

// Hash returns the content hash, by which registries tell advertisements apart
// (section 9.5).
func (a *Advertisement) Hash() (string, error) {
	form, err := document.Encode(adName, a.writeSigned)
	if err != nil {
		return "", err
	}
	return canon.Hash(form), nil
}

// Verify checks the signature, and that the provider made it.
func (a *Advertisement) Verify() (*VerifiedAdvertisement, error) { return a.verify(false) }

func (a *Advertisement) verify(allowForeignSigner bool) (*VerifiedAdvertisement, error) {
	if a != nil && a.Signature == "" {
		return nil, fault.New(pap.ErrUnsigned, "9.4", "the advertisement is not signed")
	}
	if err := a.check(); err != nil {
		return nil, err
	}
	data, err := a.MarshalJSON()
	if err != nil {
		return nil, err
	}
	form, err := document.Encode(adName, a.writeSigned)
	if err != nil {
		return nil, err
	}
	if a.SignedBy.Verify(form, a.Signature) != nil {
		return nil, fault.New(pap.ErrSignature, "9.4", "the advertisement's signature is not that of %s", a.SignedBy)
	}
	if a.SignedBy != a.Provider.DID && !allowForeignSigner {
		return nil, fault.New(pap.ErrIssuer, "9.4", "%s signed an advertisement for %s", a.SignedBy, a.Provider.DID)
	}
	return &VerifiedAdvertisement{ad: a.clone(), hash: canon.Hash(form), data: data}, nil
}

func (a *Advertisement) check() error {
	switch {
	case a == nil:
		return fault.New(pap.ErrMalformed, "9.1", "there is no advertisement")
	case a.Name == "" || a.Provider.Name == "" || len(a.Capability) == 0:
		return fault.New(pap.ErrMalformed, "9.1", "an advertisement needs a name, a provider name and a capability")
	case max(len(a.Capability), len(a.ObjectTypes), len(a.RequiresDisclosure), len(a.Returns)) > maxList,
		len(a.Capability)*len(a.ObjectTypes) > maxPairs:
		return fault.New(pap.ErrLimit, "", "an advertisement holds up to %d entries a list, and %d pairs of a capability and an object type", maxList, maxPairs)
	}
	for _, term := range slices.Concat(a.Capability, a.ObjectTypes) {
		if !vocab.IsTerm(term) {
			return fault.New(pap.ErrMalformed, "9.1", "%.80q is not a prefixed type such as schema:SearchAction", term)
		}
	}
	for _, ref := range a.RequiresDisclosure {
		if !vocab.IsReference(vocab.Normalize(ref)) {
			return fault.New(pap.ErrMalformed, "9.1", "%.80q is not a property reference", ref)
		}
	}
	return cmp.Or(checkDID(a.Provider.DID), checkDID(a.SignedBy), a.Metrics.check())
}

func checkDID(did pap.DID) error {
	_, err := did.PublicKey()
	return err
}

func (a *Advertisement) clone() *Advertisement {
	c := *a
	c.Capability, c.ObjectTypes = slices.Clone(a.Capability), slices.Clone(a.ObjectTypes)
	c.RequiresDisclosure, c.Returns = slices.Clone(a.RequiresDisclosure), slices.Clone(a.Returns)
	if a.Metrics != nil {
		c.Metrics = new(*a.Metrics)
		c.Metrics.ActionTypes = slices.Clone(a.Metrics.ActionTypes)
	}
	return &c
}

// A VerifiedAdvertisement is an advertisement whose signature was checked.
type VerifiedAdvertisement struct {
	ad   *Advertisement
	hash string
	data []byte // the wire form
}

// Advertisement returns a copy of the advertisement.
func (v *VerifiedAdvertisement) Advertisement() *Advertisement { return v.ad.clone() }

// Hash returns the content hash.
func (v *VerifiedAdvertisement) Hash() string { return v.hash }

// Request returns the request that asks the agent for q's action and object,
// and discloses just what it requires.
func (v *VerifiedAdvertisement) Request(q Query) pap.Request {
	return pap.Request{Target: v.ad.Provider.DID, Action: q.Action, Object: q.Object, Disclose: slices.Clone(v.ad.RequiresDisclosure)}
}

func (v *VerifiedAdvertisement) listing() Listing {
	return Listing{
		Hash: v.hash, Operator: v.ad.SignedBy, Data: v.data,
		Actions: sortedSet(v.ad.Capability), Objects: sortedSet(v.ad.ObjectTypes), Requires: vocab.Set(v.ad.RequiresDisclosure),
	}
}

func sortedSet(s []string) []string { return slices.Compact(slices.Sorted(slices.Values(s))) }
