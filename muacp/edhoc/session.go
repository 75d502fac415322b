package edhoc

import (
	"bytes"
	"crypto/sha256"
	"math"

	"github.com/agentproto/agentproto/internal/muacpcose"
	"github.com/agentproto/agentproto/muacp/oscore"
)

// Session is a completed exchange with an authenticated peer. An initiator does
// not know that the responder has accepted it until message_4, or a message
// under an exported key, arrives.
//
// It is safe for concurrent use except during KeyUpdate, and prints as a
// placeholder.
type Session struct {
	hidden
	peer       string
	credential *Credential
	id, peerID []byte
	initiator  bool
	keys       *sessionKeys
}

type sessionKeys struct {
	last          *stage // for message_4; nil after a key update
	out, exporter prk
}

func newSession(last stage, peer string, c *Credential, id, peerID []byte, initiator bool) *Session {
	s := &Session{peer: peer, credential: c, id: id, peerID: bytes.Clone(peerID), initiator: initiator, keys: &sessionKeys{last: &last}}
	s.keys.set(last.key.expand(labelOut, last.hash[:], sha256.Size))
	return s
}

func (k *sessionKeys) set(out []byte) {
	k.out = prk(out)
	k.exporter = prk(k.out.expand(labelExporter, nil, sha256.Size))
}

// Peer returns the peer's name in [Config.Peers].
func (s *Session) Peer() string { return s.peer }

// Credential returns the credential whose key the peer proved.
func (s *Session) Credential() *Credential { return s.credential }

// Message4 returns the responder's optional confirmation (section 5.5).
func (s *Session) Message4() ([]byte, error) {
	if s.initiator || s.keys.last == nil {
		return nil, errorf(ErrConfig, "message_4 is sent by the responder, before any key update")
	}
	return s.keys.last.seal(labelKey4, nil), nil
}

// VerifyMessage4 checks the responder's confirmation. An error message in its
// place is returned as a remote [*Error]. After a failure, discard the session.
func (s *Session) VerifyMessage4(message4 []byte) error {
	if !s.initiator || s.keys.last == nil {
		return errorf(ErrConfig, "message_4 is verified by the initiator, before any key update")
	}
	plaintext, err := s.keys.last.open(labelKey4, message4)
	if err != nil {
		return err
	}
	return checkEAD(plaintext)
}

// Export derives up to 8,160 bytes for the application (section 4.2.1). Labels 0
// and 1 are OSCORE's, and those from 32,768 are for private use.
func (s *Session) Export(label int, context []byte, length int) ([]byte, error) {
	if label < 0 || label > math.MaxInt32 || length < 1 || length > maxExpand {
		return nil, errorf(ErrConfig, "use a label from 0 to 2^31-1, and a length from 1 to %d", maxExpand)
	}
	return s.keys.exporter.expand(label, context, length), nil
}

// OSCORE returns this end's OSCORE material (appendix A.1). Use it for one
// context, with Negotiated set and the hash of [Session.Credential].
func (s *Session) OSCORE() oscore.Material {
	const labelSecret, labelSalt, saltSize = 0, 1, 8
	return oscore.Material{
		MasterSecret: s.keys.exporter.expand(labelSecret, nil, muacpcose.KeySize),
		MasterSalt:   s.keys.exporter.expand(labelSalt, nil, saltSize),
		SenderID:     bytes.Clone(s.peerID), RecipientID: bytes.Clone(s.id),
	}
}

// KeyUpdate replaces the session's keys with ones from which the old cannot be
// found (appendix H). Both ends must call it with the same context.
func (s *Session) KeyUpdate(context []byte) {
	if last := s.keys.last; last != nil {
		*last, s.keys.last = stage{}, nil
	}
	s.keys.set(s.keys.out.expand(labelKeyUpdate, context, sha256.Size))
}
