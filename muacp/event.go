package muacp

import (
	"context"
	"log/slog"
)

// EventKind says what an [Event] reports.
type EventKind string

// Kinds of event.
const (
	// EventRefused is a request that was answered with an error.
	EventRefused EventKind = "refused"
	// EventDropped is a message or a queued notification discarded in silence.
	EventDropped EventKind = "dropped"
	// EventDuplicate is a copy of a request that was not acted on again.
	EventDuplicate EventKind = "duplicate"
	// EventSubscribed and EventUnsubscribed are the start and end of a peer's
	// subscription. Err is nil if the peer cancelled it.
	EventSubscribed   EventKind = "subscribed"
	EventUnsubscribed EventKind = "unsubscribed"
)

// Event is something to count or audit. It holds no payload.
type Event struct {
	Kind EventKind
	// Peer is empty for unprotected traffic.
	Peer string
	// Topic is set for the events of a subscription.
	Topic string
	Err   error
}

// emit must be called without a.mu.
func (a *Agent) emit(e Event) {
	if a.cfg.OnEvent != nil {
		a.cfg.OnEvent(e)
	}
	if a.cfg.Logger == nil {
		return
	}
	level := slog.LevelDebug
	if code, _ := forPeer(e.Err); e.Kind == EventRefused && code == ErrInternal {
		level = slog.LevelError
	}
	a.cfg.Logger.Log(context.Background(), level, "muacp: "+string(e.Kind), "peer", e.Peer, "topic", e.Topic, "error", e.Err)
}

// Stats counts the entries in use in an agent's tables.
type Stats struct {
	// Asking counts requests that await a reply, and Serving those being handled.
	Asking, Serving int
	// Observing counts subscriptions held at peers, and Subscribers those served.
	Observing, Subscribers int
	Peers, Remembered      int
}

// Stats returns the present counts.
func (a *Agent) Stats() Stats {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Stats{
		Asking: a.asking.Len(), Serving: a.serving.Len(), Observing: a.observing.Len(),
		Subscribers: a.subscribers.Len(), Peers: len(a.peers), Remembered: a.remembered,
	}
}
