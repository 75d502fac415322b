// Package spent holds the rules for recording a spent payment, which packages
// payment and ecash must share for a coin to be spent once between them.
package spent

import (
	"crypto/sha256"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// retention outlasts a payment's expiry, for a replica whose clock lags.
const retention = 24 * time.Hour

// Key names the payment with this format prefix and ID. Stores keep it, so a
// change would make every spent payment good again.
func Key(format string, id []byte) [sha256.Size]byte {
	return sha256.Sum256(append([]byte(format), id...))
}

// KeepUntil returns when the record of a payment may be dropped. Zero is never, in both.
func KeepUntil(expires time.Time) time.Time {
	if expires.IsZero() {
		return expires
	}
	return expires.Add(retention)
}

// Refusal turns a store's answer into the reason to refuse a payment, or nil.
func Refusal(before bool, err error) error {
	switch {
	case err != nil:
		return fault.Wrap(pap.ErrUnavailable, "spent payments", err)
	case before:
		return fault.New(pap.ErrDoubleSpend, "13.7.2", "the payment was spent before")
	}
	return nil
}
