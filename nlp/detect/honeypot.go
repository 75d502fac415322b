package detect

import (
	"cmp"
	"crypto/rand"
	"math"
	"math/big"
	"slices"
)

const (
	honeypotSeverity = 80 // §4.5.3
	minHoneypotBits  = 64
	maxHoneypot      = 4096
	alphanumeric     = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
)

// NewHoneypot returns a decoy value (§4.5.1): prefix, then n random characters
// of alphabet, which if empty is the ASCII letters and digits. Give it the
// shape of your real secrets. The random part identifies the decoy wherever it
// turns up, so it must have at least 64 bits.
func NewHoneypot(prefix, alphabet string, n int) ([]byte, error) {
	letters := slices.Compact(slices.Sorted(slices.Values([]rune(cmp.Or(alphabet, alphanumeric)))))
	if n > maxHoneypot || float64(n)*math.Log2(float64(len(letters))) < minHoneypotBits {
		return nil, configError("a honeypot needs at least %d random bits, in at most %d characters", minHoneypotBits, maxHoneypot)
	}
	value := []byte(prefix)
	for range n {
		i, err := rand.Int(rand.Reader, big.NewInt(int64(len(letters))))
		if err != nil {
			return nil, err
		}
		value = append(value, string(letters[i.Int64()])...)
	}
	return value, nil
}

// HoneypotAccess returns the finding for an agent that touched the named decoy.
// It takes the agent to Red, with or without [Config.Enforce].
func HoneypotAccess(name string) Finding {
	return Finding{
		Attack: DirectRequest, Method: ByHoneypot, Severity: honeypotSeverity, Secret: name, Blocked: true,
		Pattern: "HONEYPOT-ACCESS", Context: "the agent used a decoy secret, which no task needs",
	}
}
