package muacp

import (
	"cmp"
	"time"
)

// Profile is a set of default [Limits].
type Profile uint8

// The profiles of sections 10.3 and 10.2. Both meet the minimum of 10.1.
const (
	Infrastructure Profile = iota
	Constrained
)

// Limits bounds an [Agent]. A zero field takes the default of the profile,
// given here for Infrastructure and then Constrained. A request past a limit
// gets [ErrResourceExhausted] at once.
type Limits struct {
	// MaxPayload and MaxTLVRegion bound what is received, in bytes.
	// Defaults 65,535 and 1,024; 1,024 and 1,024.
	MaxPayload, MaxTLVRegion int

	// Conversations bounds the requests being served and, apart from them, the
	// requests awaiting a reply. Defaults 1,024; 64.
	Conversations int
	// Subscriptions bounds the subscriptions served and, apart from them, the
	// subscriptions held at peers. Defaults 4,096; 16.
	Subscriptions int
	// PerPeer bounds one peer's share of each of those tables. Defaults 256; 64.
	PerPeer int
	// Peers bounds the peers active in the last ten minutes. Defaults 65,536; 64.
	Peers int

	// Rate is the ASKs, TELLs and OBSERVEs accepted from one peer in a second,
	// and the largest burst. Defaults 200,000; 100.
	Rate int
	// PingRate is the same for PINGs, which are dropped beyond it. Unprotected
	// ones count as from one peer. Defaults 100; 10.
	PingRate int

	// Remembered bounds the requests on record against duplicates, over all
	// peers, at about 20 bytes each. A request stays on record for five to ten
	// minutes, and a peer has at most 8,192. Defaults 4,194,304; 32,768.
	Remembered int
	// ReplyBytes is the memory for replies kept to answer duplicates.
	// Defaults 512 KiB; 16 KiB.
	ReplyBytes int

	// Backlog bounds the notifications queued for one subscription, at either
	// end. Defaults 256; 16.
	Backlog int
	// NotifyInterval is the least time between two notifications of one
	// subscription. Defaults 1 ms; 20 ms.
	NotifyInterval time.Duration
	// Lifetime is the longest that a subscription lasts without a refresh, in
	// whole seconds. Default 5 minutes.
	Lifetime time.Duration

	// Timeout is how long a request waits for its reply once the transport has
	// delivered it. Default 15 seconds.
	Timeout time.Duration
	// Attempts is how often an AtLeastOnce request is handed to the transport,
	// which retransmits within each attempt. Default 2.
	Attempts int
	// HandlerTimeout is how long a handler may run before its context ends and
	// the peer gets [ErrTimeout]. Default 10 seconds.
	HandlerTimeout time.Duration
}

const (
	maxTable = 1 << 20
	// maxPerPeer leaves a correlation ID free when all four tables are full.
	maxPerPeer  = 1<<13 - 1
	maxRate     = 1_000_000_000
	maxLifetime = 365 * 24 * time.Hour
	// smallPayload is sent without asking for the peer's limits first.
	smallPayload = 1024
)

var profiles = [...]Limits{
	Infrastructure: {
		MaxPayload: MaxPayload, Conversations: 1024, Subscriptions: 4096, PerPeer: 256, Peers: 1 << 16,
		Rate: 200_000, PingRate: 100, Remembered: 1 << 22, ReplyBytes: 512 << 10,
		Backlog: 256, NotifyInterval: time.Millisecond,
	},
	Constrained: {
		MaxPayload: smallPayload, Conversations: 64, Subscriptions: 16, PerPeer: 64, Peers: 64,
		Rate: 100, PingRate: 10, Remembered: 1 << 15, ReplyBytes: 16 << 10,
		Backlog: 16, NotifyInterval: 20 * time.Millisecond,
	},
}

func (l Limits) withDefaults(p Profile) (Limits, error) {
	if int(p) >= len(profiles) {
		return l, errorf(ErrConfig, "set Profile to Infrastructure or Constrained")
	}
	d := profiles[p]
	err := cmp.Or(
		settle("MaxPayload", &l.MaxPayload, d.MaxPayload, 1, MaxPayload),
		settle("MaxTLVRegion", &l.MaxTLVRegion, MaxTLVRegion, 16, MaxTLVRegion),
		settle("Conversations", &l.Conversations, d.Conversations, 1, maxTable),
		settle("Subscriptions", &l.Subscriptions, d.Subscriptions, 1, maxTable),
		settle("PerPeer", &l.PerPeer, d.PerPeer, 1, maxPerPeer),
		settle("Peers", &l.Peers, d.Peers, 1, 1<<30),
		settle("Rate", &l.Rate, d.Rate, 1, maxRate),
		settle("PingRate", &l.PingRate, d.PingRate, 1, maxRate),
		settle("Remembered", &l.Remembered, d.Remembered, 1, 1<<30),
		settle("ReplyBytes", &l.ReplyBytes, d.ReplyBytes, 1<<10, 1<<30),
		settle("Backlog", &l.Backlog, d.Backlog, 1, maxTable),
		settle("NotifyInterval", &l.NotifyInterval, d.NotifyInterval, 1, maxLifetime),
		settle("Lifetime", &l.Lifetime, 5*time.Minute, time.Second, maxLifetime),
		settle("Timeout", &l.Timeout, 15*time.Second, 1, maxLifetime),
		settle("Attempts", &l.Attempts, 2, 1, 16),
		settle("HandlerTimeout", &l.HandlerTimeout, 10*time.Second, 1, maxLifetime),
	)
	l.Lifetime = l.Lifetime.Truncate(time.Second)
	return l, err
}

func settle[T int | time.Duration](name string, v *T, fallback, least, most T) error {
	if *v = cmp.Or(*v, fallback); *v < least || *v > most {
		return errorf(ErrConfig, "set Limits.%s from %v to %v, or to 0 for the default", name, least, most)
	}
	return nil
}
