package muacp

import "slices"

// respond sends reply, or else err, and keeps it for duplicates. A zero reply is
// a bare acknowledgement.
func (a *Agent) respond(o origin, reply Message, err error, r Replier) {
	buf := a.buffer()
	defer a.buffers.Put(buf)
	a.mu.Lock()
	*buf, err = a.encodeReply(*buf, o, reply, err)
	a.mu.Unlock()
	a.send(o, *buf, err, r)
}

// send passes an encoded reply to everyone who waits for it. An agent that is
// closing refuses nothing, so that the request is repeated to its successor.
func (a *Agent) send(o origin, encoded []byte, refusal error, repliers ...Replier) {
	if refusal != nil && a.life.Err() != nil {
		for _, r := range repliers {
			r.Drop()
		}
		return
	}
	if refusal != nil {
		a.emit(Event{Kind: EventRefused, Peer: o.peer, Err: refusal})
	}
	for _, r := range repliers {
		r.Reply(encoded)
	}
}

// encodeReply appends a reply to dst and remembers it. If that is an error, be
// it err or the reason that reply cannot be sent, it also returns the error. It
// needs a.mu.
func (a *Agent) encodeReply(dst []byte, o origin, reply Message, err error) ([]byte, error) {
	now := a.now()
	p := a.peers[o.peer]
	if p == nil || o.peer == "" {
		p = &a.stranger
	}
	encode := func(m Message) (err error) {
		var numbers *series
		if m.has(TLVLifetime) { // it grants a subscription
			if s := a.subscriberOf(o); s != nil {
				numbers = &s.numbers
			}
		}
		m.Sequence, m.Correlation, m.QoS = numbers.next(p), o.correlation, o.qos
		if o.versioned && !m.has(TLVVersion) {
			m.TLVs = slices.Insert(slices.Clip(m.TLVs), 0, versionTLV())
		}
		dst, err = a.cfg.Format.Append(dst, &m)
		return err
	}
	if err == nil && reply.Verb == Tell {
		if err = p.limits(now).admits(&reply); err == nil {
			if err = encode(reply); err != nil {
				err = &Error{Code: ErrInternal, Err: err}
			}
		}
	}
	if err != nil {
		// Only the text can fail to encode, and only in FormatExamples.
		if m := errorMessage(err); encode(m) != nil {
			m.Payload = nil
			_ = encode(m)
		}
	}
	if o.fingerprint != 0 {
		a.replies.Put(o.fingerprint, dst, now)
	}
	return dst, err
}

func versionTLV() TLV { return TLV{TLVVersion, []byte{Version}} }

// errorMessage returns the TELL of section 6.1.
func errorMessage(err error) Message {
	code, detail := forPeer(err)
	return Message{Verb: Tell, TLVs: []TLV{numberTLV(TLVErrorCode, uint32(code))}, Payload: []byte(detail)}
}
