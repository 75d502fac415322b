package npamp

import (
	wire "github.com/agentproto/agentproto/internal/npampwire"
)

// KeyUpdate replaces the key under which this side sends on a channel, and
// wipes the old one. It does not wait. Config.Rotation does this by itself.
//
// Every such key derives from the master secret, so only [Association.Ratchet]
// protects past traffic from someone who later reads this process's memory.
func (a *Association) KeyUpdate(ch Channel) error {
	i, err := a.index(ch)
	if err != nil {
		return err
	}
	s := &a.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &s.channels[i]
	switch {
	case s.err != nil:
		return s.err
	case s.backlog(c) > maxBacklog/2:
		return errorf(ErrLimit, "earlier key updates have not left yet")
	}
	s.post(c, wire.TypeKeyUpdate, counter(wire.TLVKeyUpdate, 0)) // the epoch is filled in on sealing
	return nil
}

// updateAllKeys retires each key in use.
func (s *sender) updateAllKeys() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.channels {
		if c := &s.channels[i]; c.epoch.Derived() {
			s.post(c, wire.TypeKeyUpdate, counter(wire.TLVKeyUpdate, 0))
		}
	}
}

func (r *receiver) handleKeyUpdate(f *opened) error {
	a, s := r.a, &r.a.sender
	epoch, err := a.rules.ParseCounter(f.body, wire.TLVKeyUpdate)
	if err != nil {
		fault := typed(err)
		if fault.Code != ErrUnknownCriticalTLV {
			fault.Code = ErrKeyUpdateOutOfOrder
		}
		return fault
	}
	if f.Type == wire.TypeKeyUpdate {
		if !a.opener.updateKey(f.index, epoch) {
			return errorf(ErrKeyUpdateOutOfOrder, "epoch %d is not the next on channel %v", epoch, Channel(f.Channel))
		}
		r.stats.KeyUpdatesReceived++
		s.send(f.index, wire.TypeKeyUpdateAck, f.body)
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &s.channels[f.index]
	if c.unacked == 0 || epoch == 0 || epoch > c.topEpoch {
		return r.unexpected("KEY_UPDATE_ACK answers no KEY_UPDATE")
	}
	c.unacked--
	return nil
}
