package edhoc

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"slices"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/internal/muacptrace"
)

// Initiator is an exchange that awaits message_2. It is for one goroutine, and
// prints as a placeholder.
type Initiator struct {
	hidden
	party     *Party
	identity  *Identity
	peer      string
	expected  *Credential
	id        []byte
	peerID    []byte // nil until read
	message1  []byte
	ephemeral *ecdh.PrivateKey // nil once finished
}

// Initiate starts an exchange with a peer, in the suite of that peer's
// credential, and returns message_1. id is this end's connection identifier, of
// up to 7 bytes, which becomes its OSCORE recipient ID.
func (p *Party) Initiate(ctx context.Context, peer string, id []byte) (*Initiator, []byte, error) {
	if ctx.Err() != nil {
		return nil, nil, context.Cause(ctx)
	}
	i := &Initiator{party: p, peer: peer, expected: p.Peer(peer), id: bytes.Clone(id)}
	if i.expected == nil {
		return nil, nil, errorf(ErrConfig, "add a credential for %q to Peers", peer)
	}
	s := i.expected.suite
	if i.identity = p.identity(func(c *Credential) bool { return c.suite == s }); i.identity == nil {
		return nil, nil, errorf(ErrConfig, "add an identity of suite %d, which %q uses", p.number(s), peer)
	}
	if len(id) > muacpcose.MaxID {
		return nil, nil, errorf(ErrConfig, "a connection identifier has at most %d bytes", muacpcose.MaxID)
	}
	var err error
	if i.ephemeral, err = s.ephemeral(ctx); err != nil {
		return nil, nil, &Error{Code: ErrKey, Err: err}
	}
	i.message1 = message1{
		method: methodOf(i.identity.Credential, i.expected),
		suites: slices.Concat(muacptrace.From(ctx).Preferred, []int{p.number(s)}),
		key:    compact(i.ephemeral.PublicKey()), id: id,
	}.encode()
	return i, bytes.Clone(i.message1), nil
}

// Finish authenticates the responder by its message_2, and returns the session
// and message_3. An error message in place of message_2 is returned as a remote
// [*Error]. Whatever the outcome, the initiator is spent.
func (i *Initiator) Finish(message2 []byte) (*Session, []byte, error) {
	ephemeral := i.ephemeral
	if ephemeral == nil {
		return nil, nil, &Error{Code: ErrFinished}
	}
	i.ephemeral = nil

	body, err := unwrap(message2)
	if err != nil {
		return nil, nil, err
	}
	if len(body) <= keySize {
		return nil, nil, errorf(ErrMalformed, "message_2 is too short")
	}
	peerKey, err := i.expected.suite.expand(body[:keySize])
	if err != nil {
		return nil, nil, err
	}
	secret, err := agree(ephemeral, peerKey)
	if err != nil {
		return nil, nil, err
	}
	s := i.party.begin(i.message1, body[:keySize], secret)
	s, peerID, err := i.authenticate(s, s.mask(body[keySize:]), ephemeral)
	if err != nil {
		return nil, nil, err
	}

	if secret, err = i.identity.agree(peerKey); err != nil {
		return nil, nil, err
	}
	mixed := s.mix(labelSalt4e3m, secret)
	plaintext, err := mixed.prove(labelMAC3, nil, i.identity)
	if err != nil {
		return nil, nil, err
	}
	session := newSession(mixed.next(plaintext, i.identity.Credential), i.peer, i.expected, i.id, peerID, true)
	return session, s.seal(labelKey3, plaintext), nil
}

// ResponderID returns the connection identifier in message_2, if Finish got as
// far as that. After a failure it is not authenticated, and serves only to
// address the [ErrorMessage].
func (i *Initiator) ResponderID() ([]byte, bool) { return bytes.Clone(i.peerID), i.peerID != nil }

// authenticate verifies PLAINTEXT_2, and returns the stage of message_3 and C_R.
func (i *Initiator) authenticate(s stage, plaintext []byte, ephemeral *ecdh.PrivateKey) (stage, []byte, error) {
	rest := muacpcose.Sequence(plaintext)
	peerID, ok := rest.Identifier()
	if !ok {
		return s, nil, errorf(ErrMalformed, "message_2 does not decrypt to a connection identifier")
	}
	i.peerID = bytes.Clone(peerID)
	p, err := parseProof(rest)
	if err != nil {
		return s, nil, err
	}
	if i.party.candidates(p.reference)[i.peer] != i.expected {
		return s, nil, errorf(ErrUnknownCredential, "the responder is not %q", i.peer)
	}
	secret, err := i.expected.agree(ephemeral)
	if err != nil {
		return s, nil, err
	}
	s = s.mix(labelSalt3e2m, secret)
	if !s.verify(labelMAC2, muacpcose.AppendIdentifier(nil, peerID), p, i.expected) {
		return s, nil, errorf(ErrAuthentication, "the responder did not prove the key of %q", i.peer)
	}
	return s.next(plaintext, i.expected), peerID, checkIDs(ErrMalformed, i.id, peerID)
}
