package pap

import (
	"cmp"
	"time"
)

const defaultNonces = 1 << 20

// Limits bound what a peer can make a [Verifier] or a [Receiver] do. A zero
// field takes its default.
type Limits struct {
	// ClockSkew is the tolerance on every time check (section 16.9). Default 30 s.
	ClockSkew time.Duration
	// TokenLifetime is how far ahead a token may expire, and so how long its
	// nonce is kept. Default 24 h.
	TokenLifetime time.Duration
	// Nonces is how many live nonces are held when no Store is set. Default 1,048,576.
	Nonces int
	// CachedSignatures is how many good mandate signatures are remembered.
	// Default 4,096.
	CachedSignatures int
	// TokensPerMinute is how many tokens one principal may present. Default 600.
	TokensPerMinute int
	// Sessions is how many sessions may be live. Default 10,000.
	Sessions int
	// SessionsPerPrincipal is one principal's share of them. Default 1,000.
	SessionsPerPrincipal int
	// SessionIdle ends a session that gets no message. A conversation on a
	// duplex connection may stay silent. Default 5 min.
	SessionIdle time.Duration
	// SessionLifetime ends any session, as does its mandate's TTL. Default 24 h.
	SessionLifetime time.Duration
	// SessionBytes bounds each thing that a session holds: its chain, its
	// disclosure offer, and its unread stream messages. Default 256 KiB.
	SessionBytes int
}

func (l Limits) withDefaults() (Limits, error) {
	if min(l.ClockSkew, l.TokenLifetime, l.SessionIdle, l.SessionLifetime) < 0 ||
		min(l.Nonces, l.CachedSignatures, l.TokensPerMinute, l.Sessions, l.SessionsPerPrincipal, l.SessionBytes) < 0 {
		return l, fail(ErrConfig, "", "set each of Limits to a positive value, or to zero for its default")
	}
	return Limits{
		ClockSkew:            cmp.Or(l.ClockSkew, 30*time.Second),
		TokenLifetime:        cmp.Or(l.TokenLifetime, 24*time.Hour),
		Nonces:               cmp.Or(l.Nonces, defaultNonces),
		CachedSignatures:     cmp.Or(l.CachedSignatures, 4096),
		TokensPerMinute:      cmp.Or(l.TokensPerMinute, 600),
		Sessions:             cmp.Or(l.Sessions, 10_000),
		SessionsPerPrincipal: cmp.Or(l.SessionsPerPrincipal, 1000),
		SessionIdle:          cmp.Or(l.SessionIdle, 5*time.Minute),
		SessionLifetime:      cmp.Or(l.SessionLifetime, 24*time.Hour),
		SessionBytes:         cmp.Or(l.SessionBytes, 256<<10),
	}, nil
}

func clockOrDefault(now func() time.Time) func() time.Time {
	if now == nil {
		return time.Now
	}
	return now
}
