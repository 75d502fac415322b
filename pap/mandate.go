package pap

import (
	"cmp"
	"crypto"
	"slices"
	"time"

	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// A Mandate authorizes an agent to act and to disclose, until a time (section
// 5.1). It is plain data: only a [VerifiedChain] shows that it holds.
type Mandate struct {
	Principal     DID           `json:"principal_did"`
	Agent         DID           `json:"agent_did"`
	Issuer        DID           `json:"issuer_did"`
	ParentHash    string        `json:"parent_mandate_hash"` // empty in a root mandate
	Scope         Scope         `json:"scope"`
	DisclosureSet DisclosureSet `json:"disclosure_set"`
	TTL           time.Time     `json:"ttl"`
	DecayState    DecayState    `json:"decay_state"` // not signed
	IssuedAt      time.Time     `json:"issued_at"`
	PaymentProof  *PaymentProof `json:"payment_proof"`
	Algorithm     string        `json:"algorithm"` // "EdDSA" or empty; not signed
	Signature     string        `json:"signature"`
}

// Terms are what an issuer chooses in a mandate.
type Terms struct {
	Agent         DID           // required
	Scope         Scope         // zero: no action
	DisclosureSet DisclosureSet // zero: no disclosure
	TTL           time.Time     // the expiry; required
	IssuedAt      time.Time     // zero: now
	PaymentProof  *PaymentProof // nil: none
}

// ParseMandate decodes a mandate and checks its form, not its signature.
func ParseMandate(data []byte) (*Mandate, error) {
	return parseFile("mandate", data, (*Mandate).checkParsed)
}

// MarshalJSON returns the wire form.
func (m Mandate) MarshalJSON() ([]byte, error) { return encode("mandate", m.write) }

// Hash returns the hash by which a child names m (section 5.3).
func (m *Mandate) Hash() (string, error) {
	form, err := m.signedForm()
	if err != nil {
		return "", err
	}
	return canon.Hash(form), nil
}

// Sign signs m as it stands with its issuer's key (section 5.2). [Issue] and
// [Chain.Delegate] also fill in the links and apply the delegation rules.
func (m *Mandate) Sign(issuer crypto.Signer) error {
	if err := m.check(); err != nil {
		return err
	}
	sig, err := signAs(issuer, m.Issuer, m.signedForm)
	if err != nil {
		return err
	}
	m.Algorithm, m.Signature = canon.Algorithm, sig
	return nil
}

func newMandate(principal, issuer DID, t Terms) (*Mandate, error) {
	if t.IssuedAt.IsZero() {
		t.IssuedAt = time.Now().Truncate(time.Second)
	}
	if t.Agent == "" || !t.TTL.After(t.IssuedAt) {
		return nil, fail(ErrConfig, "", "set Terms.Agent, and Terms.TTL to a time after the mandate is issued")
	}
	m := Mandate{
		Principal: principal, Agent: t.Agent, Issuer: issuer,
		Scope: t.Scope, DisclosureSet: t.DisclosureSet, PaymentProof: t.PaymentProof,
		TTL: t.TTL.UTC(), IssuedAt: t.IssuedAt.UTC(), DecayState: DecayActive,
	}
	return m.clone(), cmp.Or(m.check(), m.checkVocabulary())
}

// checkVocabulary refuses terms that would silently match nothing, such as a
// prohibition that is misspelled. A verifier leaves others' vocabulary alone.
func (m *Mandate) checkVocabulary() error {
	for _, a := range m.Scope.Actions {
		if !vocab.IsTerm(a.Action) || a.Object != "" && !vocab.IsTerm(a.Object) {
			return fail(ErrMalformed, "5.4.2", "%s needs prefixed types such as schema:SearchAction", describeAction(a.Action, a.Object))
		}
	}
	for _, e := range m.DisclosureSet.Entries {
		for _, p := range slices.Concat(e.Permitted, e.Prohibited) {
			if !vocab.IsReference(e.Type + "." + p) {
				return fail(ErrMalformed, "5.4.4", "%s and %s are not a type and a property such as schema:Person and schema:name", quote(e.Type), quote(p))
			}
		}
	}
	return nil
}

// checkMembers checks all but the DIDs.
func (m *Mandate) checkMembers() error {
	switch {
	case m == nil:
		return fail(ErrMalformed, "5.1", "the mandate is null")
	case m.TTL.IsZero() || m.IssuedAt.IsZero():
		return fail(ErrMalformed, "5.1", "ttl and issued_at are required")
	case m.Principal == "" || m.Agent == "" || m.Issuer == "":
		return fail(ErrMalformed, "5.1", "principal_did, agent_did and issuer_did are required")
	case !m.DecayState.valid():
		return fail(ErrMalformed, "5.7", "%s is not a decay state", quote(m.DecayState))
	}
	return cmp.Or(checkAlgorithm(m.Algorithm), m.Scope.check(), m.DisclosureSet.check(), m.PaymentProof.check())
}

func (m *Mandate) check() error {
	if err := m.checkMembers(); err != nil {
		return err
	}
	return cmp.Or(m.Principal.check(), m.Agent.check(), m.Issuer.check())
}

// checkPresent adds what only decoding can tell: a list that was absent.
func (m *Mandate) checkPresent() error {
	if err := m.checkMembers(); err != nil {
		return err
	}
	if m.Scope.Actions == nil || m.DisclosureSet.Entries == nil {
		return fail(ErrMalformed, "5.1", "scope.actions and disclosure_set.entries are required")
	}
	if slices.ContainsFunc(m.DisclosureSet.Entries, func(e DisclosureEntry) bool { return e.Permitted == nil || e.Prohibited == nil }) {
		return fail(ErrMalformed, "5.4.4", "permitted_properties and prohibited_properties are required")
	}
	return nil
}

func (m *Mandate) checkParsed() error { return cmp.Or(m.checkPresent(), m.check()) }

func (m *Mandate) clone() *Mandate {
	c := *m
	c.Scope, c.DisclosureSet = m.Scope.clone(), m.DisclosureSet.clone()
	if m.PaymentProof != nil {
		c.PaymentProof = new(*m.PaymentProof)
	}
	return &c
}

func (m *Mandate) signedForm() ([]byte, error) { return encode("mandate", m.writeSigned) }

func (m *Mandate) writeSigned(w *canon.Writer) {
	w.Object("")
	w.String("agent_did", string(m.Agent))
	m.DisclosureSet.write(w)
	w.SignedTime("issued_at", m.IssuedAt)
	w.String("issuer_did", string(m.Issuer))
	w.StringOrNull("parent_mandate_hash", m.ParentHash)
	m.PaymentProof.write(w, "payment_proof")
	w.String("principal_did", string(m.Principal))
	m.Scope.write(w)
	w.SignedTime("ttl", m.TTL)
	w.EndObject()
}

func (m *Mandate) write(w *canon.Writer) {
	if m == nil {
		w.Null("")
		return
	}
	w.Object("")
	w.String("principal_did", string(m.Principal))
	w.String("agent_did", string(m.Agent))
	w.String("issuer_did", string(m.Issuer))
	w.StringOrNull("parent_mandate_hash", m.ParentHash)
	m.Scope.write(w)
	m.DisclosureSet.write(w)
	w.WireTime("ttl", m.TTL)
	w.String("decay_state", string(m.DecayState))
	w.WireTime("issued_at", m.IssuedAt)
	if m.PaymentProof != nil {
		m.PaymentProof.write(w, "payment_proof")
	}
	w.OptionalString("algorithm", m.Algorithm)
	w.OptionalString("signature", m.Signature)
	w.EndObject()
}
