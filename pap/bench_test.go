package pap_test

import (
	"crypto/ed25519"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/pap"
	fx "github.com/agentproto/agentproto/pap/internal/fixture"
)

// Each of 2,048 chains comes round again only after its three signatures have
// left the default cache of 4,096, so every verification is a first one.
func BenchmarkPAPChain(b *testing.B) { benchmarkChains(b, 2048) }

func BenchmarkPAPChainRepeat(b *testing.B) { benchmarkChains(b, 1) }

func benchmarkChains(b *testing.B, n int) {
	chains := make([][]byte, n)
	for i := range chains {
		var err error
		chains[i], err = json.Marshal(fx.Chain(b, time.Now().Truncate(time.Second).Add(-time.Duration(i)*time.Second)))
		require.NoError(b, err)
	}
	b.Run("ours", func(b *testing.B) {
		v, err := pap.NewVerifier(pap.VerifierConfig{Trust: fx.Trust()})
		require.NoError(b, err)
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			c, err := pap.ParseChain(chains[i%n])
			if err == nil {
				_, err = v.VerifyChain(b.Context(), c)
			}
			if err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("baseline", func(b *testing.B) {
		// Verification branches on the signature, and a processor learns one that
		// repeats. So the baseline meets as many different ones as ours does.
		type signed struct {
			key                ed25519.PublicKey
			message, signature []byte
		}
		work := make([][]signed, n)
		for i, c := range chains {
			message := c[len(c)-len(c)/4:] // about one mandate's signed form
			for _, p := range []fx.Party{fx.Principal, fx.Orchestrator, fx.Planner} {
				work[i] = append(work[i], signed{p.Public().(ed25519.PublicKey), message, ed25519.Sign(p.PrivateKey, message)})
			}
		}
		for i := 0; b.Loop(); i++ {
			for _, s := range work[i%n] {
				if !ed25519.Verify(s.key, s.message, s.signature) {
					b.Fatal("bad signature")
				}
			}
		}
	})
}

// BenchmarkPAPSession is all six phases, in signed envelopes over a Pipe.
func BenchmarkPAPSession(b *testing.B) {
	r := fx.Receiver(b, func(c *pap.ReceiverConfig) { c.Limits.TokensPerMinute = 1 << 30 })
	i := fx.Initiator(b)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := i.Run(b.Context(), r, fx.Booking()); err != nil {
			b.Fatal(err)
		}
	}
}
