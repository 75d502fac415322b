package npamp

import (
	"context"
	"errors"
	"log/slog"
	"net"
)

// EventKind says what an [Event] reports.
type EventKind string

// The kinds of Event.
const (
	EventEstablished     EventKind = "established"
	EventHandshakeFailed EventKind = "handshake_failed"
	EventDropped         EventKind = "dropped" // a frame was discarded, and the association lives on
	EventClosed          EventKind = "closed"  // Err is nil after a clean close
)

// Event is something to count or audit. It holds no payload.
type Event struct {
	Kind       EventKind
	Peer       KeyID // zero after a failed handshake
	RemoteAddr net.Addr
	Err        error
}

func (e *Endpoint) emit(event Event) {
	if e.cfg.OnEvent != nil {
		e.cfg.OnEvent(event)
	}
	if e.cfg.Logger == nil {
		return
	}
	level := slog.LevelInfo
	switch {
	case event.Kind == EventDropped: // one for each frame, at a rate that a stranger may set
		level = slog.LevelDebug
	case event.Err != nil && !errors.Is(event.Err, ErrTransport) && !errors.Is(event.Err, ErrClosed):
		level = slog.LevelWarn
	}
	e.cfg.Logger.Log(context.Background(), level, "npamp: "+string(event.Kind), "peer", event.Peer, "remote", event.RemoteAddr, "error", event.Err)
}

func (a *Association) emit(kind EventKind, err error) {
	a.endpoint.emit(Event{Kind: kind, Peer: a.state.Peer, RemoteAddr: a.RemoteAddr(), Err: err})
}

// Stats counts an association's traffic. Bytes are those of whole frames.
type Stats struct {
	FramesSent, FramesReceived         uint64
	BytesSent, BytesReceived           uint64
	KeyUpdatesSent, KeyUpdatesReceived uint64
	// SendGeneration and ReceiveGeneration count the steps of the ratchet, of both tiers.
	SendGeneration, ReceiveGeneration uint64

	// Frames that were dropped, by cause.
	Forged, Replayed, Cleartext, UnknownChannel, Unexpected uint64

	Buffered int // bytes that await Receive or a stream's Read
	Streams  int // open now
}

// Stats returns the counters so far.
func (a *Association) Stats() Stats {
	r, s := &a.receiver, &a.sender
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.stats
	stats.Buffered, stats.Streams = r.buffered+r.streams.buffered, r.streams.count[0]+r.streams.count[1]
	s.mu.Lock()
	defer s.mu.Unlock()
	stats.FramesSent, stats.BytesSent = s.stats.FramesSent, s.stats.BytesSent
	stats.KeyUpdatesSent, stats.SendGeneration = s.stats.KeyUpdatesSent, s.root.Generation
	return stats
}
