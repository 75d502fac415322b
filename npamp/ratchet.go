package npamp

import (
	"context"
	"encoding/binary"

	crypt "github.com/agentproto/agentproto/internal/npampcrypto"
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// The master ratchet is section 9 of draft -01's handshake binding.

// Ratchet steps the secret behind all that this side sends, wipes the old one,
// and waits for the peer to do the same. What was sent before is then safe from
// someone who later reads either agent's memory, as far as Go can erase it.
func (a *Association) Ratchet(ctx context.Context) error {
	s := &a.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.await(ctx, s.mayStep); err != nil {
		return err
	}
	s.ratchet()
	generation := s.root.Generation
	return s.await(ctx, func() bool { return s.confirmed >= generation })
}

func (a *Association) ratchetOnTimer() {
	s := &a.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mayStep() {
		s.ratchet()
	}
}

// mayStep lets lanes run between steps, and keeps steps from piling up unread.
func (s *sender) mayStep() bool {
	return s.err == nil && !s.paused() && (s.unconfirmed == 0 || s.backlog(s.control()) < maxQueued)
}

func (s *sender) await(ctx context.Context, done func() bool) error {
	for !done() {
		if s.err != nil {
			return s.err
		}
		if !s.changed.Wait(&s.mu, ctx.Done()) {
			return context.Cause(ctx)
		}
	}
	return nil
}

func (s *sender) ratchet() {
	next := s.root.Generation + 1
	s.sealBoundary(wire.TypeRatchet, counter(wire.TLVGeneration, next))
	s.advance(s.root.KDF.Ratchet(s.root.Secret, next))
	s.unconfirmed++
}

func (s *sender) advance(secret []byte) {
	s.root.Advance(secret)
	for i := range s.channels {
		s.channels[i].startEpoch(0)
	}
}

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

func (r *receiver) handleRatchet(f *opened) error {
	layout := []uint16{wire.TLVGeneration}
	switch f.Type {
	case wire.TypeRekem:
		layout = []uint16{wire.TLVKEMShare, wire.TLVGeneration}
	case wire.TypeRekemAck:
		layout = []uint16{wire.TLVKEMCiphertext, wire.TLVGeneration}
	}
	values, err := r.a.rules.ParseExactly(f.body, layout...)
	if err != nil {
		return err
	}
	generation := binary.BigEndian.Uint64(values[len(values)-1])
	switch f.Type {
	case wire.TypeRatchetAck:
		if !r.a.sender.confirm(generation) {
			return r.unexpected("MASTER_RATCHET_ACK answers no step")
		}
		return nil
	case wire.TypeRekem:
		return r.a.sender.answerRekem(values[0], generation)
	}
	if generation != r.stats.ReceiveGeneration+1 {
		return errorf(ErrUnexpectedMessage, "generation %d is not the next", generation)
	}
	if f.Type == wire.TypeRekemAck {
		return r.finishRekey(values[0], generation)
	}
	r.advance(true, func(root *crypt.Root) []byte { return root.KDF.Ratchet(root.Secret, generation) })
	if r.rekey.share != nil { // the step crossed our REKEM, which the peer will pass over
		r.sendRekem()
	}
	return nil
}

func (r *receiver) advance(acknowledge bool, step func(*crypt.Root) []byte) {
	r.a.opener.advance(step)
	r.stats.ReceiveGeneration++
	if acknowledge {
		r.a.sender.send(0, wire.TypeRatchetAck, counter(wire.TLVGeneration, r.stats.ReceiveGeneration))
	}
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

func (s *sender) confirm(generation uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unconfirmed == 0 || generation == 0 || generation > s.root.Generation {
		return false
	}
	s.unconfirmed--
	s.confirmed = max(s.confirmed, generation)
	s.changed.Broadcast()
	s.resume()
	return true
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
