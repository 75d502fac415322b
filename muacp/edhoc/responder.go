package edhoc

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"slices"

	"github.com/agentproto/agentproto/internal/muacpcose"
)

// Responder is an exchange that awaits message_3. The initiator is not yet
// authenticated, so bound how many of these are kept, and for how long. It is
// for one goroutine, and prints as a placeholder.
type Responder struct {
	hidden
	party      *Party
	suite      suite
	method     method
	id, peerID []byte
	stage      *stage
	ephemeral  *ecdh.PrivateKey // nil once finished
}

// Respond answers message_1 with message_2. pickID returns this end's connection
// identifier, which becomes its OSCORE recipient ID: up to 7 bytes that differ
// from the initiator's.
func (p *Party) Respond(ctx context.Context, message1 []byte, pickID func(initiatorID []byte) []byte) (*Responder, []byte, error) {
	if ctx.Err() != nil {
		return nil, nil, context.Cause(ctx)
	}
	if pickID == nil {
		return nil, nil, errorf(ErrConfig, "give Respond a pickID")
	}
	m, err := parseMessage1(message1)
	if err != nil {
		return nil, nil, err
	}
	identity, err := p.negotiate(m)
	if err != nil {
		return nil, nil, err
	}
	r := &Responder{party: p, suite: identity.Credential.suite, method: m.method, peerID: m.id}
	peerKey, err := r.suite.expand(m.key)
	if err != nil {
		return nil, nil, err
	}
	if r.ephemeral, err = r.suite.ephemeral(ctx); err != nil {
		return nil, nil, &Error{Code: ErrKey, Err: err}
	}
	secret, err := agree(r.ephemeral, peerKey)
	if err != nil {
		return nil, nil, err
	}
	ownKey := compact(r.ephemeral.PublicKey())
	s := p.begin(message1, ownKey, secret)

	if secret, err = identity.agree(peerKey); err != nil {
		return nil, nil, err
	}
	r.id = bytes.Clone(pickID(bytes.Clone(m.id)))
	if err := checkIDs(ErrConfig, m.id, r.id); err != nil {
		return nil, nil, err
	}
	mixed := s.mix(labelSalt3e2m, secret)
	plaintext, err := mixed.prove(labelMAC2, muacpcose.AppendIdentifier(nil, r.id), identity)
	if err != nil {
		return nil, nil, err
	}
	r.stage = new(mixed.next(plaintext, identity.Credential))
	return r, muacpcose.AppendBytes(nil, slices.Concat(ownKey, s.mask(plaintext))), nil
}

// negotiate accepts the selected suite only if it is the initiator's most
// preferred among ours (section 6.3.1), and finds the identity to answer with.
func (p *Party) negotiate(m message1) (*Identity, error) {
	best := slices.IndexFunc(m.suites, func(s int) bool { return slices.Contains(p.suites, s) })
	if best != len(m.suites)-1 {
		return nil, &Error{Code: ErrSuite, Suites: slices.Clone(p.suites)}
	}
	if len(m.id) > muacpcose.MaxID {
		return nil, errorf(ErrUnsupported, "C_I is longer than OSCORE's %d bytes", muacpcose.MaxID)
	}
	identity := p.identity(func(c *Credential) bool {
		return p.number(c.suite) == m.suites[best] && (c.static != nil) == (m.method&responderStatic != 0)
	})
	if identity == nil || m.method&^(initiatorStatic|responderStatic) != 0 {
		return nil, errorf(ErrUnsupported, "method %d", m.method)
	}
	return identity, nil
}

// Finish authenticates the initiator by its message_3. An error message in its
// place is returned as a remote [*Error]. Whatever the outcome, the responder is
// spent.
func (r *Responder) Finish(message3 []byte) (*Session, error) {
	ephemeral, s := r.ephemeral, r.stage
	if ephemeral == nil {
		return nil, &Error{Code: ErrFinished}
	}
	r.ephemeral, r.stage = nil, nil

	plaintext, err := s.open(labelKey3, message3)
	if err != nil {
		return nil, err
	}
	p, err := parseProof(plaintext)
	if err != nil {
		return nil, err
	}
	failure := &Error{Code: ErrUnknownCredential}
	for name, c := range r.party.candidates(p.reference) {
		failure.Code = ErrAuthentication
		if c.suite != r.suite || (c.static != nil) != (r.method&initiatorStatic != 0) {
			continue
		}
		secret, err := c.agree(ephemeral)
		if err != nil {
			continue
		}
		if mixed := s.mix(labelSalt4e3m, secret); mixed.verify(labelMAC3, nil, p, c) {
			return newSession(mixed.next(plaintext, c), name, c, r.id, r.peerID, false), nil
		}
	}
	return nil, failure
}
