package muacpcoap

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/agentproto/agentproto/muacp/oscore"
)

// EventKind says what an [Event] reports.
type EventKind string

// Kinds of event.
const (
	// EventDropped is a datagram that was discarded. If it failed OSCORE, Err
	// has the code of package oscore.
	EventDropped EventKind = "dropped"
	// EventChallenged is a request answered with an Echo option, to prove that
	// it is fresh or that its address is real.
	EventChallenged EventKind = "challenged"
	// EventKeysAgreed and EventKeysFailed end a key exchange, in either role.
	EventKeysAgreed EventKind = "keys agreed"
	EventKeysFailed EventKind = "keys failed"
	// EventFault is a failure of the socket or the store.
	EventFault EventKind = "fault"
)

// Event is something to count or audit. It holds no payload.
type Event struct {
	Kind EventKind
	// Peer is empty unless the other end is known.
	Peer string
	Addr netip.AddrPort
	Err  error
}

// emit must be called without e.mu.
func (e *Endpoint) emit(event Event) {
	if errors.Is(event.Err, oscore.ErrUnavailable) {
		event.Kind = EventFault
	}
	if e.cfg.OnEvent != nil {
		e.cfg.OnEvent(event)
	}
	level := slog.LevelDebug
	if event.Kind == EventFault {
		level = slog.LevelError
	}
	if log := e.cfg.Logger; log != nil && log.Enabled(context.Background(), level) {
		log.Log(context.Background(), level, "muacpcoap: "+string(event.Kind), "peer", event.Peer, "addr", event.Addr, "error", event.Err)
	}
}

func (e *Endpoint) dropped(from netip.AddrPort, err error) {
	e.emit(Event{Kind: EventDropped, Addr: from, Err: err})
}

// Stats counts the entries in use in an endpoint's tables.
type Stats struct {
	// Sending counts messages that await an acknowledgement or a response, and
	// Serving requests that the agent has not answered.
	Sending, Serving int
	// Transfers counts block-wise messages held in part.
	Transfers int
	// Handshakes counts key exchanges that await message_3.
	Handshakes int
	Peers      int
}

// Stats returns the present counts.
func (e *Endpoint) Stats() Stats {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	return Stats{
		Sending: len(e.byToken) + e.confirming, Serving: len(e.serving),
		Transfers: e.transfers.Len(now) + e.outer.Len(now), Handshakes: e.responders.Len(now), Peers: len(e.peers),
	}
}
