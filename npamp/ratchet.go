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
	r.writeOffMissing()
	if acknowledge {
		r.a.sender.send(0, wire.TypeRatchetAck, counter(wire.TLVGeneration, r.stats.ReceiveGeneration))
	}
}

func (s *sender) confirm(generation uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unconfirmed == 0 || generation == 0 || generation > s.root.Generation {
		return false
	}
	s.unconfirmed--
	s.confirmed = max(s.confirmed, generation)
	s.resume()
	return true
}
