package ztnp_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// TestConformance provokes each code of section 16.9, and no other with it.
func TestConformance(t *testing.T) {
	// told returns what the Prover learns from the DENY.
	told := func(w *zt.World, p *ztnp.Prover, changes ...func(*ztnp.RequesterConfig)) error {
		return present(w.TB, p, w.Requester(changes...)).callerErr
	}
	codes := map[string]func(w *zt.World) error{
		"PA_MISSING": func(w *zt.World) error {
			return negotiate(w.TB, ztnp.Config{Requester: w.Requester(), Peer: thePeer}, ztnp.Config{Requester: w.Requester()}).resourceErr
		},
		"PA_EXPIRED": func(w *zt.World) error {
			p := w.Prover()
			w.Advance(24 * time.Hour)
			return told(w, p)
		},
		"PA_INVALID_SIG": func(w *zt.World) error {
			return verify(w.Requester(), signJWS(zt.NewKey(w.TB), headerOf(w), claimsC2().json()))
		},
		"PA_BINDING_FAILED": func(w *zt.World) error {
			return verify(w.Requester(), assertionOf(w, claimsC2().with("bind.nonce", hashOf("another challenge"))))
		},
		"PA_ISSUER_UNKNOWN": func(w *zt.World) error {
			return told(w, zt.New(w.TB, func(c *ztnp.IssuerConfig) { c.ID = "https://issuer-y.example" }).Prover())
		},
		"PA_FRAMEWORK_UNKNOWN": func(w *zt.World) error {
			return told(w, w.Prover(), func(c *ztnp.RequesterConfig) { c.Frameworks, c.Policy = []string{zt.ISO}, &ztnp.Rules{} })
		},
		"POLICY_TIER_LOW": func(w *zt.World) error { return told(w, w.Prover(zt.Tier(2))) },
		"POLICY_FLAG_BLOCKED": func(w *zt.World) error {
			return told(w, w.Prover(func(a *ztnp.Assessment) { a.Posture.Flags["incident_open"] = true }))
		},
		"POLICY_FRESHNESS": func(w *zt.World) error {
			return verify(w.Requester(), assertionOf(w, claimsC2().with("iat", zt.Start-86401)))
		},
		"POLICY_FRAMEWORK_MISMATCH": func(w *zt.World) error {
			return told(w, w.Prover(func(a *ztnp.Assessment) { a.Posture.Framework = zt.ISO }))
		},
		"POLICY_INCOMPLETE": func(*zt.World) error {
			_, err := ztnp.ParsePolicy([]byte(`{"require":{"tier_min":3}}`))
			return err
		},
		"POLICY_METHOD_MISMATCH": func(w *zt.World) error {
			return told(w, w.Prover(), func(c *ztnp.RequesterConfig) {
				c.Policy = &ztnp.Rules{AssessmentMethodsAllowed: []string{"human_review"}}
			})
		},
		"SUBJECT_MISMATCH": func(w *zt.World) error {
			caller := ztnp.Config{Requester: w.Requester(), Peer: ztnp.Peer{Subject: "agent:another"}}
			return negotiate(w.TB, caller, ztnp.Config{Prover: w.Prover()}).resourceErr
		},
		"PERMIT_EXPIRED": func(w *zt.World) error {
			r := w.Requester()
			s := present(w.TB, w.Prover(), r).ok(w.TB)
			w.Advance(5 * time.Minute)
			return verifyPermit(r, s.channel, s.request())
		},
		"PERMIT_CHANNEL_MISMATCH": func(w *zt.World) error {
			r := w.Requester()
			return verifyPermit(r, newChannel(), present(w.TB, w.Prover(), r).ok(w.TB).request())
		},
		"PERMIT_SCOPE_VIOLATION": func(w *zt.World) error {
			r := w.Requester(zt.Constrain(ztnp.Constraints{Actions: []string{"read"}}))
			return r.Authorize(w.TB.Context(), present(w.TB, w.Prover(), r).ok(w.TB).resource.Permit(), ztnp.Operation{Action: "write"})
		},
		"POP_PROOF_INVALID": func(w *zt.World) error {
			r := w.Requester(zt.Hardened)
			s := present(w.TB, w.Prover(), r).ok(w.TB)
			request := s.request()
			require.NoError(w.TB, verifyPermit(r, s.channel, request))
			return verifyPermit(r, s.channel, request)
		},
		"ENROLL_TIER_EXCEEDED": func(w *zt.World) error {
			return verify(w.Requester(), assertionOf(w, claimsC2().with("enrollment_mode", "self")))
		},
	}
	for code, provoke := range codes {
		t.Run(code, func(t *testing.T) { zt.Refused(t, provoke(zt.New(t)), ztnp.Code(code)) })
	}
	t.Run("A.1_ZTNP", func(t *testing.T) { checkProfile(t, false) })
	t.Run("A.2_ZTNP_Hardened", func(t *testing.T) { checkProfile(t, true) })
}

// checkProfile runs all three phases under each algorithm, format and binding method.
func checkProfile(t *testing.T, hardened bool) {
	subjectKeys := keysByAlgorithm(t)
	for alg, key := range keysByAlgorithm(t) {
		for name, format := range map[string]ztnp.Format{"JWS": ztnp.FormatJWS, "COSE": ztnp.FormatCOSE} {
			for method, perChallenge := range map[ztnp.BindMethod]bool{ztnp.BindNonceHash: true, ztnp.BindNonceSig: false} {
				t.Run(alg+"_"+name+"_"+string(method), func(t *testing.T) {
					w := zt.New(t, func(c *ztnp.IssuerConfig) { c.Signer, c.Format = key, format })
					p := w.ProverOf(subjectKeys[alg], ztnp.Credential{Assertion: w.Enroll(subjectKeys[alg]), Source: w.Issuer, PerChallenge: perChallenge})
					r := w.Requester(func(c *ztnp.RequesterConfig) {
						c.Issuers = []ztnp.KeySource{must(ztnp.ParseKeySet(must(w.Issuer.KeySet().MarshalJSON())))}
						c.Signer, c.Format, c.Algorithms, c.RequirePossession = key, format, []string{alg}, hardened
						c.Limits.CachedPermits = 1
					})
					s := present(t, p, r).ok(t)
					present(t, p, r).ok(t) // displaces the first Permit, whose signature is then checked

					presented := parseObject(s.message(ztnp.MessageProof).Body)["pa"].(string)
					require.Equal(t, method, must(ztnp.ParseAssertion(presented)).Bind.Method)
					request := s.request()
					require.Equal(t, hardened, request.Proof != "")
					permit, err := r.VerifyPermit(t.Context(), s.channel, request, thePeer)
					require.NoError(t, err)
					require.NotSame(t, s.resource.Permit(), permit)
					require.Equal(t, hashOf(presented), permit.AssertionHash)
					require.Equal(t, 3, permit.Tier)
					zt.Refused(t, verifyPermit(r, newChannel(), s.request()), ztnp.ErrChannelMismatch)
				})
			}
		}
	}
}
