package npamp

import (
	"github.com/agentproto/agentproto/npamp/internal/buffer"
)

// A writer takes whatever has been queued since its last write, so a lone frame
// leaves at once and a burst shares one system call.

// wakeWriter tells c's writer that c has frames. The caller holds s.mu.
func (s *sender) wakeWriter(c *outChannel) {
	switch {
	case s.a.lanes == nil || c.id == ChannelControl:
		s.ready |= c.bit
		s.work.Broadcast()
	case c.hasLane:
		c.work.Broadcast()
	default:
		c.hasLane = true
		s.a.workers.Go(func() { s.a.writeLane(c) })
	}
}

// putAhead fixes the order of all that is queued for the transport.
func (s *sender) putAhead() {
	for i := range s.channels {
		if c := &s.channels[i]; s.ready&c.bit != 0 {
			s.ahead.Move(&c.queue)
			c.urgent = 0
		}
	}
	s.ready, s.urgent = 0, 0
}

// pop takes c's next chunk, which holds whole frames.
func (s *sender) pop(c *outChannel) *buffer.Chunk {
	chunk := c.queue.Pop()
	c.backlog = max(c.backlog-len(chunk.B), 0)
	if c.urgent = max(c.urgent-len(chunk.B), 0); c.urgent == 0 {
		s.urgent &^= c.bit
	}
	if c.queue.Len() == 0 {
		s.ready &^= c.bit
	}
	c.room.Broadcast()
	return chunk
}

// nextChunk waits for the transport's next write. It returns nil after the last.
func (s *sender) nextChunk() *buffer.Chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.ahead.Len() > 0:
			s.wakeSenders()
			return s.ahead.Pop()
		case s.ready != 0:
			return s.pop(&s.channels[s.rota.next(s.ready, s.urgent)])
		case s.halfClose:
			return nil
		}
		s.work.Wait(&s.mu, nil)
	}
}

func (a *Association) writeTransport() {
	s := &a.sender
	defer close(s.flushed)
	for chunk := s.nextChunk(); chunk != nil; chunk = s.nextChunk() {
		_, err := a.transport.Write(chunk.B)
		chunk.Release()
		if err != nil {
			s.writeErr = err
			a.transportFailed(err)
			return
		}
	}
	if s.writeErr = a.ctx.Err(); s.writeErr == nil {
		closeWrite(a.transport)
	}
}

func (a *Association) writeLane(c *outChannel) {
	s := &a.sender
	lane, err := a.lanes.OpenLane(a.ctx, c.id)
	for err == nil {
		s.mu.Lock()
		for c.queue.Len() == 0 && !s.finished {
			c.work.Wait(&s.mu, nil)
		}
		if c.queue.Len() == 0 {
			s.mu.Unlock()
			return
		}
		chunk := s.pop(c)
		s.mu.Unlock()
		_, err = lane.Write(chunk.B)
		chunk.Release()
	}
	a.transportFailed(err)
}

// transportFailed leaves the reader time to find a better reason, such as the
// peer's ERROR or CLOSE.
func (a *Association) transportFailed(err error) { a.hangUpAfter(lingerTime, typed(err)) }
