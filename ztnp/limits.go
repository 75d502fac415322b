package ztnp

import (
	"cmp"
	"time"
)

// MaxMessageSize is the most bytes that a message, a policy or a key set may have.
const MaxMessageSize = 256 << 10

const (
	maxSelfTier   = 1               // section 10.2
	maxUnboundAge = time.Hour       // section 5.5
	maxClockSkew  = 5 * time.Minute // section 14.1

	// maxAssertionLifetime tells an Issuer how long to list a revocation.
	maxAssertionLifetime = 30 * 24 * time.Hour
	// maxRateKeys bounds the subjects or clients whose rate is being counted.
	maxRateKeys = 1 << 16
	// maxReasons bounds what is kept of a peer's DENY.
	maxReasons = 32
)

// Limits bounds what a peer can ask of a Requester or an Issuer. A zero field
// takes its default.
type Limits struct {
	// TokenSize is the longest assertion, Permit or proof, in bytes. The default,
	// 32 KiB, leaves room for ML-DSA-87. At most 128 KiB.
	TokenSize int
	// ClockSkew is how far a peer's clock may differ from ours. It never extends
	// an expiry. The default is one minute, and the most is five.
	ClockSkew time.Duration
	// ChallengeLifetime is how long a Prover has to answer. The default is one minute.
	ChallengeLifetime time.Duration
	// CachedPermits is how many Permits a Requester remembers, to skip their
	// signature check. Others are checked in full. The default is 16,384.
	CachedPermits int
	// SelfEnrollments is how many self-enrollments one client may make in a
	// minute at one replica. The default is 10 (section 10.5).
	SelfEnrollments int
	// Applications is the same for applications of any kind, granted or not. The
	// default is 120, or SelfEnrollments if that is more.
	Applications int
	// Assertions is how many assertions one enrolled subject may ask one replica
	// for in a minute. The default is 6,000.
	Assertions int
}

const maxTokenSize = MaxMessageSize / 2

func (l Limits) withDefaults() (Limits, error) {
	if l.TokenSize < 0 || l.ClockSkew < 0 || l.ChallengeLifetime < 0 || l.CachedPermits < 0 || l.SelfEnrollments < 0 || l.Applications < 0 || l.Assertions < 0 {
		return l, errorf(ErrConfig, "a field of Limits is negative")
	}
	if l.TokenSize > maxTokenSize || l.ClockSkew > maxClockSkew {
		return l, errorf(ErrConfig, "set Limits.TokenSize to at most %d, and Limits.ClockSkew to at most %v", maxTokenSize, maxClockSkew)
	}
	return Limits{
		TokenSize:         cmp.Or(l.TokenSize, 32<<10),
		ClockSkew:         cmp.Or(l.ClockSkew, time.Minute),
		ChallengeLifetime: cmp.Or(l.ChallengeLifetime, time.Minute),
		CachedPermits:     cmp.Or(l.CachedPermits, 1<<14),
		SelfEnrollments:   cmp.Or(l.SelfEnrollments, 10),
		Applications:      cmp.Or(l.Applications, max(120, l.SelfEnrollments)),
		Assertions:        cmp.Or(l.Assertions, 6000),
	}, nil
}

func clockOr(now func() time.Time) func() time.Time {
	if now == nil {
		return time.Now
	}
	return now
}

// ceilUnix rounds up, so that a token lasts no less than its stated lifetime.
func ceilUnix(t time.Time) int64 { return t.Add(time.Second - 1).Unix() }
