package npamp

import (
	"context"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// Tier 2 of the master ratchet is section 9.2 of draft -01's handshake binding.

// rekey is this side's exchange in progress, if share is set.
type rekey struct {
	share *crypt.Share
	done  uint64 // exchanges completed
}

func (k *rekey) abandon() {
	if k.share != nil {
		k.share.Wipe()
		k.share = nil
	}
}

// Rekey mixes a fresh hybrid key exchange into the secret behind all that this
// side receives, which locks out someone who had read it. For the other
// direction the peer calls Rekey. A call joins an exchange in progress.
func (a *Association) Rekey(ctx context.Context) error {
	r := &a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.startRekey(); err != nil {
		return err
	}
	before := r.rekey.done
	return r.await(ctx, func() bool { return r.rekey.done > before })
}

func (a *Association) rekeyOnTimer() {
	r := &a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.startRekey() // the association has ended, or the next tick tries again
}

func (r *receiver) startRekey() (err error) {
	switch {
	case r.err != nil:
		return r.err
	case r.rekey.share != nil:
		return nil
	}
	if r.rekey.share, err = r.a.kem.NewShare(crypt.Seeds{}); err != nil {
		return &Error{Code: ErrUnavailable, Err: err}
	}
	r.sendRekem()
	return nil
}

func (r *receiver) sendRekem() {
	r.a.sender.send(0, wire.TypeRekem, kemBody(wire.TLVKEMShare, r.rekey.share.Public, r.stats.ReceiveGeneration+1))
}

func kemBody(tlvType uint16, value []byte, generation uint64) []byte {
	return wire.AppendTLVs(nil, wire.TLV{Type: tlvType, Value: value}, wire.CounterTLV(wire.TLVGeneration, generation))
}

func (r *receiver) finishRekey(ciphertext []byte, generation uint64) error {
	share := r.rekey.share
	if share == nil { // fatal in any revision: the peer has moved to keys that we lack
		return errorf(ErrUnexpectedMessage, "REKEM_ACK answers no REKEM")
	}
	r.rekey.share = nil
	shared, err := share.Decapsulate(ciphertext)
	if err != nil {
		return err
	}
	defer clear(shared)
	r.advance(r.a.lanes != nil, func(root *crypt.Root) []byte {
		return root.KDF.Rekem(root.Secret, generation, share.Public, ciphertext, shared)
	})
	r.rekey.done++
	r.changed.Broadcast()
	return nil
}

func (s *sender) answerRekem(share []byte, generation uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case generation > s.root.Generation+1:
		return errorf(ErrUnexpectedMessage, "REKEM asks for generation %d, which is not the next", generation)
	case generation <= s.root.Generation || s.finished: // it crossed a step of ours, or our CLOSE
		return nil
	case s.backlog(s.control()) > maxBacklog:
		return errorf(ErrLimit, "the peer asks for answers and does not read them")
	}
	ciphertext, shared, err := s.a.kem.Encapsulate(share, crypt.Seeds{})
	if err != nil {
		return err
	}
	defer clear(shared)
	s.sealBoundary(wire.TypeRekemAck, kemBody(wire.TLVKEMCiphertext, ciphertext, generation))
	s.advance(s.root.KDF.Rekem(s.root.Secret, generation, share, ciphertext, shared))
	if s.a.lanes != nil {
		s.unconfirmed++
	}
	return nil
}
