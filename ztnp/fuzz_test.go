package ztnp_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/cosesign"
	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// checkTyped requires that a failure is an *Error, and safe to log.
func checkTyped(t *testing.T, err error) {
	if err != nil {
		require.IsType(t, new(ztnp.Error), err)
		require.NotContains(t, err.Error(), "\n")
	}
}

// FuzzAssertion signs what it is given, so that the checks past the signature run too.
func FuzzAssertion(f *testing.F) {
	w := zt.New(f, func(c *ztnp.IssuerConfig) { c.Format = ztnp.FormatCOSE })
	r, signer := w.Requester(), must(jose.NewSigner(w.IssuerKey))
	f.Add(claimsC2().json())
	f.Add(must(cosesign.Parse(must(jose.Decode(w.Enroll(zt.NewKey(f)))))).Payload)
	f.Fuzz(func(t *testing.T, claims []byte) {
		cwt, _ := cosesign.Sign(signer, thumbprint(w.IssuerKey), "application/posture-assertion+cwt", claims)
		for _, text := range []string{signJWS(w.IssuerKey, headerOf(w), claims), jose.Encode(cwt), string(claims)} {
			a, err := r.VerifyAssertion(t.Context(), ztnp.Proof{Assertion: text}, challengeC2, ztnp.Peer{})
			if checkTyped(t, err); err == nil {
				tier, _ := a.TierIn(zt.NIST)
				require.GreaterOrEqual(t, tier, 3)
				require.NoError(t, verify(r, signJWS(w.IssuerKey, headerOf(w), must(json.Marshal(a)))))
			}
		}
	})
}

func FuzzPermit(f *testing.F) {
	w, key := zt.New(f), zt.NewKey(f)
	r := w.Requester(zt.Hardened, func(c *ztnp.RequesterConfig) { c.Signer = key })
	s := present(f, w.Prover(), r).ok(f)
	request := s.request()
	f.Add(partOf(request.Permit, 1).json(), request.Proof)
	f.Fuzz(func(t *testing.T, claims []byte, proof string) {
		for _, permit := range []string{signJWS(key, partOf(request.Permit, 0), claims), request.Permit} {
			err := verifyPermit(r, s.channel, ztnp.Presentation{Permit: permit, Proof: proof, Method: "PUT", URL: request.URL})
			require.Error(t, err, "no proof for this method exists")
			checkTyped(t, err)
		}
	})
}

func FuzzParsePolicy(f *testing.F) {
	f.Add([]byte(fullPolicy))
	f.Add(asSaved(zt.PolicyC1)["UTF-16LE"])
	w := zt.New(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		rules, err := ztnp.ParsePolicy(data)
		if checkTyped(t, err); err == nil {
			require.NoError(t, errOf(ztnp.NewRequester(ztnp.RequesterConfig{ID: "r", Issuers: []ztnp.KeySource{w.Issuer}, Policy: rules})))
		}
	})
}

func FuzzParseKeySet(f *testing.F) {
	f.Add([]byte(keySetOf(jwkRFC8037 + `,"kid":"a","nbf":0,"exp":1745587200}`)))
	f.Fuzz(func(t *testing.T, data []byte) {
		set, err := ztnp.ParseKeySet(data)
		if checkTyped(t, err); err == nil {
			require.Equal(t, set, must(ztnp.ParseKeySet(must(set.MarshalJSON()))))
		}
	})
}

func FuzzEnroll(f *testing.F) {
	w := zt.New(f, selfEnrolling, func(c *ztnp.IssuerConfig) { c.Limits.SelfEnrollments = 1 << 20 })
	f.Add(must(selfApplication.Sign(zt.NewKey(f), zt.IssuerID, w.Now())))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := w.Issuer.Enroll(t.Context(), data, "")
		if checkTyped(t, err); err == nil {
			require.Equal(t, 1, must(ztnp.ParseAssertion(text)).Tier)
		}
		checkTyped(t, errOf(w.Issuer.Assert(t.Context(), string(data))))
	})
}

// FuzzRun replays each end's part of a negotiation on another channel.
func FuzzRun(f *testing.F) {
	w := zt.New(f)
	roles := func() ztnp.Config { return ztnp.Config{Prover: w.Prover(), Requester: w.Requester(), Peer: thePeer} }
	var parts [2]string
	for i, m := range negotiate(f, roles(), roles()).ok(f).sent {
		parts[i%2] += framed(string(must(json.Marshal(m))))
		f.Add([]byte(framed(string(must(json.Marshal(m))))))
	}
	f.Add([]byte(parts[0]))
	f.Add([]byte(parts[1]))
	cfg, ch := roles(), newChannel()
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, n := range []*ztnp.Negotiation{must(ztnp.NewCaller(cfg, ch)), must(ztnp.NewResource(cfg, ch))} {
			err := n.Run(t.Context(), scripted(input))
			require.Error(t, err)
			checkTyped(t, err)
		}
	})
}

func FuzzRedact(f *testing.F) {
	f.Add([]byte(`[{"a":{"ssn":{"ssn":[1]}}},{"\u0073sn":2}]`))
	var check func(t *testing.T, v any)
	check = func(t *testing.T, v any) {
		switch v := v.(type) {
		case []any:
			for _, item := range v {
				check(t, item)
			}
		case map[string]any:
			for name, value := range v {
				require.True(t, name != "ssn" || value == "[redacted]")
				check(t, value)
			}
		}
	}
	c := ztnp.Constraints{Redaction: []string{"ssn"}}
	f.Fuzz(func(t *testing.T, data []byte) {
		out, err := c.Redact(data)
		if checkTyped(t, err); err == nil {
			require.True(t, json.Valid(out))
			var v any
			_ = json.Unmarshal(out, &v) // a number may be out of range
			check(t, v)
		}
	})
}
