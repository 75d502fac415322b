package durability

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/sqltest"
)

var kills = flag.Int("kills", 50, "how many times TestCrash kills a replica under load")

func TestCrash(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		const inFlight = 8
		l, kinds := newLedger(*kills/2+1), slices.Concat(singleUse, []string{"grant", "nonce", "nonce", "nonce"})
		w := provision(t, e.New(t), l.maxUses)
		var checked mark
		var unanswered []string
		cut := 0
		for round := range *kills {
			p := start(t, w)
			checked = l.check(t, p, checked)

			// What the last replica never answered is asked again, as a client would.
			pending := map[string]bool{}
			send := func() {
				request := l.request(kinds[rand.N(len(kinds))])
				if len(unanswered) > 0 {
					request, unanswered = unanswered[0], unanswered[1:]
				}
				pending[request] = true
				p.send(request)
			}
			record := func(answers []answer) {
				l.record(t, answers...)
				for _, a := range answers {
					delete(pending, a.request)
				}
			}
			for range inFlight {
				send()
			}
			// An action takes many commits, so some rounds last until one is acknowledged.
			var awaited string
			if round%2 == 0 {
				awaited = l.request([]string{"action", "grant"}[round/2%2])
				pending[awaited] = true
				p.send(awaited)
			}
			for n := rand.N(3 * inFlight); n > 0 || pending[awaited]; n-- {
				record(p.read(t, 1))
				if n > -3*inFlight {
					send()
				}
			}
			time.Sleep(rand.N(time.Millisecond))
			record(p.kill(t))
			cut += len(pending)
			for request := range pending {
				// The claim of an action that was cut off stands, so its repeat would wait.
				if !strings.HasPrefix(request, "action") && !strings.HasPrefix(request, "grant") {
					unanswered = append(unanswered, request)
				}
			}
		}

		p := start(t, w)
		l.check(t, p, mark{})
		for range l.maxUses - l.uses + 1 {
			p.send(l.request("grant"))
			l.record(t, p.read(t, 1)...)
		}
		require.Empty(t, l.failures)
		require.Positive(t, cut, "no kill came in the middle of a request")
		require.NotEmpty(t, l.nonces)
		require.NotEmpty(t, l.audits)
		t.Logf("%d kills cut off %d requests; %d single-use values, %d nonces and %d actions were acknowledged",
			*kills, cut, len(l.granted), len(l.nonces), len(l.audits))
	})
}

func TestCrashWhileCreatingTheTables(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		// A first run shows how long starting takes, so that the kills fall within it.
		var took time.Duration
		for i := range 6 {
			w, began := world{Database: e.New(t), Mint: mint().PublicKey()}, time.Now()
			if i > 0 {
				p := start(t, w)
				time.Sleep(rand.N(took))
				p.kill(t)
			}
			p := start(t, w)
			p.expect(t, granted, "token 1", "challenge 1", "sequence 1", "secret 1")
			if i == 0 {
				took = time.Since(began)
			}
			p.kill(t)
		}
	})
}
