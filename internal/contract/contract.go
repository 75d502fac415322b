// Package contract is what the storetest packages share.
package contract

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Racers is how many calls [Race] makes at once.
const Racers = 8

// Rounds is how often a race is run, to give a gap the chance to show.
const Rounds = 10

// Now returns the present in whole seconds, for stores that purge by the clock.
func Now() time.Time { return time.Unix(time.Now().Unix(), 0).UTC() }

// Cases returns a function that runs one subtest on a new pair of stores.
func Cases[S any](t *testing.T, open func(*testing.T) (a, b S)) func(name string, test func(t *testing.T, a, b S)) {
	return func(name string, test func(t *testing.T, a, b S)) {
		t.Run(name, func(t *testing.T) {
			a, b := open(t)
			test(t, a, b)
		})
	}
}

// Race makes [Racers] calls at once, half on each store, and counts those that
// report true. An error fails the test.
func Race[S any](t *testing.T, a, b S, call func(s S, i int) (bool, error)) (wins int) {
	t.Helper()
	var won [Racers]bool
	var errs [Racers]error
	var group sync.WaitGroup
	start := make(chan struct{})
	for i := range Racers {
		group.Go(func() {
			<-start
			won[i], errs[i] = call([]S{a, b}[i%2], i)
		})
	}
	close(start)
	group.Wait()
	for i := range Racers {
		require.NoError(t, errs[i])
		if won[i] {
			wins++
		}
	}
	return wins
}

// Must returns a function that passes a value on, and fails the test on an error.
func Must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return value
	}
}

// Names returns distinct strings, without control characters and of up to 512
// bytes, that a careless store would merge, cut or run as code.
func Names() []string {
	long := Noise(511)
	return []string{
		"name", "Name", "name ", "n_me", "n%", "1", "01", "1.0", "caf\u00e9", "cafe\u0301", "\U0001F511",
		`'); DROP TABLE x; --`, `\x41`, "A", "$1 @schema ?", "null", long + "a", long + "b",
	}
}

// LongNames is [Names] and some that are too long for a database's index.
func LongNames() []string {
	long := Noise(4000)
	return append(Names(), long+"a", long+"b")
}

// Noise returns n hex digits that do not compress, the same each time.
func Noise(n int) string {
	var text strings.Builder
	for text.Len() < n {
		text.WriteString(Hex(text.Len()))
	}
	return text.String()[:n]
}

// Hex returns 64 hex digits that stand for n.
func Hex(n int) string {
	sum := sha256.Sum256([]byte(strconv.Itoa(n)))
	return hex.EncodeToString(sum[:])
}

// Binary returns every byte value, then the tag.
func Binary(tag string) []byte {
	data := make([]byte, 256, 256+len(tag))
	for i := range data {
		data[i] = byte(i)
	}
	return append(data, tag...)
}

// Won reads an error for [Race]: nil wins, refusal loses, and any other is a fault.
func Won(err, refusal error) (bool, error) {
	if errors.Is(err, refusal) {
		return false, nil
	}
	return err == nil, err
}
