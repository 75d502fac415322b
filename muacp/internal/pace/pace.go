// Package pace provides a token bucket in one word, for tables with an entry
// for every peer. An exact sliding window would grow with the rate.
package pace

import "time"

// Bucket admits a number of events a second, and a burst of as many. The zero
// value is full. Times count from any fixed origin.
type Bucket struct{ full time.Duration } // when the bucket will be full again

// Allow takes a token if there is one.
func (b *Bucket) Allow(now time.Duration, perSecond int) bool {
	next := max(b.full, now) + time.Second/time.Duration(perSecond)
	if next-now > time.Second {
		return false
	}
	b.full = next
	return true
}

// Delay returns how long until Allow can succeed with half the burst to spare.
// A sender that keeps to it stays within a receiver's bucket despite jitter.
func (b *Bucket) Delay(now time.Duration, perSecond int) time.Duration {
	cost := time.Second / time.Duration(perSecond)
	return max(0, b.full-now-max(0, time.Second/2-cost))
}
