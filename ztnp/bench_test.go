package ztnp_test

import (
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// BenchmarkZTNPAssertion parses and verifies an EdDSA assertion as an Issuer signs
// it, checks its binding, subject and revocation, and evaluates policy C.1.
func BenchmarkZTNPAssertion(b *testing.B) {
	w := zt.New(b)
	w.Enroll(zt.NewKey(b), func(a *ztnp.Assessment) { a.Subject = "agent:acme-corp/data-processor" })
	text := must(w.Issuer.Issue(b.Context(), "agent:acme-corp/data-processor", ztnp.BindNonceHash, challengeC2))

	b.Run("ours", func(b *testing.B) {
		r := w.Requester()
		b.ReportAllocs()
		for b.Loop() {
			if _, err := r.VerifyAssertion(b.Context(), ztnp.Proof{Assertion: text}, challengeC2, thePeer); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("baseline", func(b *testing.B) {
		dot := strings.LastIndexByte(text, '.')
		key, message, sig := w.IssuerKey.Public().(ed25519.PublicKey), []byte(text[:dot]), must(jose.Decode(text[dot+1:]))
		for b.Loop() {
			if !ed25519.Verify(key, message, sig) {
				b.Fatal("the signature does not verify")
			}
		}
	})
}
