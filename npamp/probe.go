package npamp

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"time"

	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// maxEcho bounds the payload that a PONG or PATH_RESPONSE repeats.
const maxEcho = 1 << 10

type nonce = [32]byte

// probes are the questions that await the peer's answer.
type probes struct {
	pings, pongs uint64 // the last number sent, and the highest answered
	challenges   map[nonce]bool
}

// Ping sends PING, and returns the time until its PONG. The reference
// implementation leaves the answer to its application, so bound ctx.
func (a *Association) Ping(ctx context.Context) (time.Duration, error) {
	start := time.Now()
	number := a.sendPing()
	r := &a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.await(ctx, func() bool { return r.probes.pongs >= number }); err != nil {
		return 0, err
	}
	return time.Since(start), nil
}

func (a *Association) sendPing() uint64 {
	r := &a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	r.probes.pings++
	a.sender.send(0, wire.TypePing, binary.BigEndian.AppendUint64(nil, r.probes.pings))
	return r.probes.pings
}

// ValidatePath sends PATH_CHALLENGE, and waits for the peer to repeat its
// random value (section 10.6).
func (a *Association) ValidatePath(ctx context.Context) error {
	var challenge nonce
	rand.Read(challenge[:])
	r := &a.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.probes.challenges == nil {
		r.probes.challenges = make(map[nonce]bool)
	}
	r.probes.challenges[challenge] = true
	defer delete(r.probes.challenges, challenge)
	a.sender.send(0, wire.TypePathChallenge, a.pathBody(wire.TLVPathChallenge, challenge[:]))
	return r.await(ctx, func() bool { return !r.probes.challenges[challenge] })
}

// pathBody wraps a value in its TLV, which draft -02 does without.
func (a *Association) pathBody(tlvType uint16, value []byte) []byte {
	if a.rules.Strict {
		return value
	}
	if tlvType == wire.TLVPathResponse { // table 13 wants 64 bytes, and does not say which
		value = append(value[:len(value):len(value)], a.state.ID[:]...)
	}
	return wire.AppendTLVs(nil, wire.TLV{Type: tlvType, Value: value})
}

func (a *Association) pathValue(tlvType uint16, body []byte) ([]byte, error) {
	if a.rules.Strict {
		return body, nil
	}
	list, err := a.rules.ParseTLVs(body)
	if err != nil {
		return nil, err
	}
	values, err := wire.Pick(list, tlvType)
	if err != nil {
		return nil, err
	}
	return values[0][:len(nonce{})], nil
}

func (r *receiver) handleProbe(f *opened) error {
	p := &r.probes
	switch f.Type {
	case wire.TypePing:
		r.answer(f.index, wire.TypePong, f.body)
	case wire.TypePong:
		number := p.pings // no draft says that a PONG repeats the PING
		if len(f.body) == 8 {
			number = min(number, binary.BigEndian.Uint64(f.body))
		}
		p.pongs = max(p.pongs, number)
	case wire.TypePathChallenge:
		value, err := r.a.pathValue(wire.TLVPathChallenge, f.body)
		if err != nil {
			return err
		}
		r.answer(f.index, wire.TypePathResponse, r.a.pathBody(wire.TLVPathResponse, value))
	case wire.TypePathResponse:
		value, err := r.a.pathValue(wire.TLVPathResponse, f.body)
		if err != nil {
			return err
		}
		if len(value) == len(nonce{}) {
			delete(p.challenges, nonce(value))
		}
	}
	r.changed.Broadcast()
	return nil
}

// answer sends an echo, unless the peer has left many unread.
func (r *receiver) answer(index int, frameType uint16, body []byte) {
	s := &r.a.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := &s.channels[index]; s.backlog(c) < maxQueued {
		s.post(c, frameType, body[:min(len(body), maxEcho)])
	}
}
