package durability

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/sqltest"
)

// race gives two replicas the same single-use requests at once, and each some
// requests for the limited grant and for nonces. It calls meanwhile before it
// reads their answers.
func race(t *testing.T, l *ledger, a, b *process, meanwhile func()) (shared []string) {
	for _, kind := range slices.Concat(singleUse, singleUse) {
		shared = append(shared, l.request(kind))
	}
	own := []string{"grant", "grant", "nonce", "nonce", "nonce"}
	for i, request := range shared {
		pair := []*process{a, b}
		pair[i%2].send(request)
		pair[1-i%2].send(request)
		if i < len(own) {
			a.send(l.request(own[i]))
			b.send(l.request(own[i]))
		}
	}
	meanwhile()
	l.record(t, a.read(t, len(shared)+len(own))...)
	l.record(t, b.read(t, len(shared)+len(own))...)
	return shared
}

// raceInGoodHealth also requires that each single-use request is granted.
func raceInGoodHealth(t *testing.T, l *ledger, a, b *process, rounds int) {
	for range rounds {
		for _, request := range race(t, l, a, b, func() {}) {
			require.True(t, l.granted[request], "nobody was granted %s: %s", request, l.failures[request])
		}
		require.Empty(t, l.failures)
	}
}

func TestReplicas(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		l := newLedger(15)
		w := provision(t, e.New(t), l.maxUses)
		a, b := start(t, w), start(t, w)
		raceInGoodHealth(t, l, a, b, 6)
		require.Equal(t, l.maxUses, l.uses)
		l.check(t, a, mark{})
	})

	t.Run("postgres restarts", func(t *testing.T) {
		server, l := sqltest.StartServer(t), newLedger(15)
		w := provision(t, server.Database, l.maxUses)
		a, b := start(t, w), start(t, w)
		for range 2 {
			raceInGoodHealth(t, l, a, b, 1)
			race(t, l, a, b, func() { server.Crash(t) })

			clear(l.failures)
			race(t, l, a, b, func() {})
			require.GreaterOrEqual(t, len(l.failures), 2*len(singleUse))
			for request, failure := range l.failures {
				require.True(t, strings.Contains(failure, "database is unavailable") || strings.Contains(failure, "NL-EX02"), "%s: %s", request, failure)
			}

			server.Start(t)
			clear(l.failures)
			l.check(t, b, mark{})
		}
		raceInGoodHealth(t, l, a, b, 4)
		a.expect(t, refused, l.request("grant"))
		l.check(t, a, mark{})
	})
}

func TestReplicasCreateTheTablesAtOnce(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		w := world{Database: e.New(t), Mint: mint().PublicKey()}
		a, b := start(t, w), start(t, w)
		a.expect(t, granted, "token 1")
		b.expect(t, refused, "token 1")
	})
}
