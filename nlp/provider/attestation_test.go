package provider_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	gojose "github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

type claims struct {
	Issuer   string             `json:"iss"`
	Subject  string             `json:"sub"`
	Audience []string           `json:"aud"`
	IssuedAt int64              `json:"iat"`
	Expires  int64              `json:"exp"`
	ID       string             `json:"jti"`
	From     int64              `json:"nbf,omitempty"`
	Kind     gojose.ContentType `json:"-"` // the header's typ
	NL       struct {
		Type     string `json:"agent_type"`
		Version  string `json:"agent_version"`
		Protocol string `json:"nl_protocol_version"`
	} `json:"nl_claims"`
}

// A vendor signs attestations with go-jose, which shares no code with the verifier.
type vendor struct {
	kid string
	alg gojose.SignatureAlgorithm
	key crypto.Signer
}

func newVendor(kid string) vendor { return vendor{kid, gojose.EdDSA, keyOf(kid)} }

func keySet(t testing.TB, vendors ...vendor) []byte {
	var set gojose.JSONWebKeySet
	for _, v := range vendors {
		set.Keys = append(set.Keys, gojose.JSONWebKey{Key: v.key.Public(), KeyID: v.kid})
	}
	return []byte(jsonOf(t, set))
}

func trusting(t testing.TB, vendors ...vendor) func(*provider.Config) {
	return func(c *provider.Config) {
		c.Issuers = []provider.Issuer{{Domain: "example.com", Keys: keySet(t, vendors...)}}
	}
}

func (v vendor) attest(w *world, changes ...func(*claims)) string {
	now := w.now().Unix()
	c := claims{Issuer: "example.com", Subject: botURI, Audience: []string{"nl-protocol"}, IssuedAt: now, Expires: now + 3600, ID: rand.Text(), Kind: "JWT"}
	c.NL.Type, c.NL.Version, c.NL.Protocol = "coding_assistant", "1.0.0", "1.0"
	for _, change := range changes {
		change(&c)
	}
	signer, err := gojose.NewSigner(gojose.SigningKey{Algorithm: v.alg, Key: v.key}, new(gojose.SignerOptions).WithType(c.Kind).WithHeader("kid", v.kid))
	require.NoError(w.t, err)
	signed, err := signer.Sign([]byte(jsonOf(w.t, c)))
	require.NoError(w.t, err)
	token, err := signed.CompactSerialize()
	require.NoError(w.t, err)
	return token
}

func (a *agent) showing(attestation string) error {
	reply, err := a.Do(ctx, &nlp.ActionRequest{Agent: nlp.AgentRef{Attestation: attestation}, Action: use("TOKEN")})
	if err != nil {
		return err
	}
	return reply.(*nlp.ActionResponse).Err()
}

func TestAttestation(t *testing.T) {
	p256, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	ed, ec := newVendor("ed"), vendor{"ec", gojose.ES256, p256}
	w := newWorld(t, trusting(t, ed, ec), func(c *provider.Config) { c.RequireAttestation = true })
	a, twin := w.enroll(botURI, "*"), w.enroll(botURI, "*")
	a.refused(use("TOKEN"), nlp.ErrTrustLevel)
	require.ErrorIs(t, w.admin.Certify(ctx, a.id, "audit 7"), nlp.ErrTrustLevel)

	for name, change := range map[string]func(*claims){
		"issuer":     func(c *claims) { c.Issuer = "other.example" },
		"subject":    func(c *claims) { c.Subject = helperURI },
		"audience":   func(c *claims) { c.Audience = []string{"other"} },
		"no jti":     func(c *claims) { c.ID = "" },
		"type":       func(c *claims) { c.NL.Type = "human" },
		"version":    func(c *claims) { c.NL.Version = "2.0.0" },
		"too long":   func(c *claims) { c.Expires = c.IssuedAt + 24*3600 + 1 },
		"not yet":    func(c *claims) { c.From = c.IssuedAt + 600 },
		"protocol":   func(c *claims) { c.NL.Protocol = "2.0" },
		"not a JWT":  func(c *claims) { c.Kind = "at+jwt" },
		"the future": func(c *claims) { c.IssuedAt += 600 },
	} {
		require.ErrorIs(t, a.showing(ed.attest(w, change)), nlp.ErrAttestationInvalid, name)
	}
	unsigned := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none","typ":"JWT","kid":"ed"}`)) + "." + strings.Split(ed.attest(w), ".")[1] + "."
	for _, forged := range []string{vendor{"ed", gojose.EdDSA, keyOf("forger")}.attest(w), newVendor("unknown").attest(w), unsigned, "a.b.c"} {
		require.ErrorIs(t, a.showing(forged), nlp.ErrAttestationInvalid)
	}

	token := ec.attest(w)
	require.NoError(t, a.showing(token))
	require.NoError(t, a.showing(token))
	a.ok(use("TOKEN"))
	require.ErrorIs(t, twin.showing(token), nlp.ErrAttestationReplayed)
	require.NoError(t, w.admin.Certify(ctx, a.id, "audit 7"))
	identity, err := a.Agent(ctx, "")
	require.NoError(t, err)
	require.Equal(t, nlp.TrustCertified, identity.TrustLevel)
	require.Empty(t, identity.Attestation.Token)

	w.advance(61 * time.Minute)
	a.refused(use("TOKEN"), nlp.ErrAttestationExpired)
	require.NoError(t, a.showing(ed.attest(w)))
}

func TestADelegationHasTheLowestTrustOfItsChain(t *testing.T) {
	v := newVendor("v")
	w := newWorld(t, trusting(t, v))
	attested := func(r *nlp.AgentRegister) { r.Attestation = &nlp.Attestation{Type: "jwt", Token: v.attest(w)} }
	a, plain := w.register(botURI, attested), w.register(helperURI)
	a.grant(w.permission(provider.Conditions{MinTrustLevel: nlp.TrustVendor}, "*"))
	require.ErrorIs(t, plain.under(a.delegate(request(plain, scope(1, "TOKEN"))), use("TOKEN")), nlp.ErrTrustLevel)

	w.advance(58 * time.Minute)
	b := w.register(botURI, attested)
	token := a.delegate(request(b, scope(2, "TOKEN")))
	require.NoError(t, b.under(token, use("TOKEN")))
	w.advance(3 * time.Minute) // the issuer's attestation has run out
	require.ErrorIs(t, b.under(token, use("TOKEN")), nlp.ErrDelegationRevoked)

	// Nor does a delegate action run on a delegate's lapsed attestation.
	c := w.register(botURI, func(r *nlp.AgentRegister) {
		r.Attestation = &nlp.Attestation{Type: "jwt", Token: v.attest(w, func(c *claims) { c.Expires = c.IssuedAt + 60 })}
	})
	require.NoError(t, a.showing(v.attest(w)))
	a.ok(handOver(c, scope(1, "TOKEN"), use("TOKEN")))
	w.advance(2 * time.Minute)
	a.refused(handOver(c, scope(1, "TOKEN"), use("TOKEN")), nlp.ErrTrustLevel)
}

func TestFetchedKeys(t *testing.T) {
	old, next := newVendor("old"), newVendor("next")
	var served atomic.Pointer[[]byte]
	var fetches atomic.Int32
	served.Store(new(keySet(t, old)))
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		_, _ = w.Write(*served.Load())
	}))
	defer server.Close()
	w := newWorld(t, func(c *provider.Config) {
		c.Issuers, c.HTTPClient = []provider.Issuer{{Domain: "example.com", URL: server.URL}}, server.Client()
	})
	a := w.enroll(botURI, "*")
	require.NoError(t, a.showing(old.attest(w)))
	served.Store(new(keySet(t, next)))
	for range 3 {
		require.ErrorIs(t, a.showing(next.attest(w)), nlp.ErrAttestationInvalid)
	}
	require.EqualValues(t, 1, fetches.Load(), "unknown key IDs must not flood the vendor")

	w.advance(time.Minute)
	require.NoError(t, a.showing(next.attest(w)))
	require.ErrorIs(t, a.showing(old.attest(w)), nlp.ErrAttestationInvalid)

	served.Store(new([]byte("down")))
	w.advance(23 * time.Hour)
	require.NoError(t, a.showing(next.attest(w)))
	w.advance(2 * time.Hour)
	require.ErrorIs(t, a.showing(next.attest(w)), nlp.ErrAttestationInvalid)
}

func TestKeysAreNotFetchedThroughARedirect(t *testing.T) {
	v := newVendor("v")
	plain := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(keySet(t, v)) }))
	defer plain.Close()
	server := httptest.NewTLSServer(http.RedirectHandler(plain.URL, http.StatusFound))
	defer server.Close()
	w := newWorld(t, func(c *provider.Config) {
		c.Issuers, c.HTTPClient = []provider.Issuer{{Domain: "example.com", URL: server.URL}}, server.Client()
	})
	require.ErrorIs(t, w.enroll(botURI, "*").showing(v.attest(w)), nlp.ErrAttestationInvalid)
}

func TestAVendorWithdrawsItsKeys(t *testing.T) {
	v := newVendor("v")
	for name, after := range map[string]string{"an empty set": `{"keys":[]}`, "a set with a damaged key": `{"keys":[{"kty":"EC","crv":"P-256","x":"AA","y":"AA"}]}`} {
		var fetches atomic.Int32
		server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if fetches.Add(1) == 1 {
				_, _ = w.Write(keySet(t, v))
			} else {
				_, _ = w.Write([]byte(after))
			}
		}))
		t.Cleanup(server.Close)
		w := newWorld(t, func(c *provider.Config) {
			c.Issuers, c.HTTPClient = []provider.Issuer{{Domain: "example.com", URL: server.URL}}, server.Client()
		})
		a := w.enroll(botURI, "*")
		require.NoError(t, a.showing(v.attest(w)))
		w.advance(61 * time.Minute)
		require.ErrorIs(t, a.showing(v.attest(w)), nlp.ErrAttestationInvalid, name)
	}
}

func TestNamesAreOnlyForAnAgentWithTheTrustToUseThem(t *testing.T) {
	v := newVendor("v")
	w := newWorld(t, trusting(t, v))
	w.add("db/PASSWORD", "database-value")
	a := w.enroll(botURI, "api/*")
	a.grant(w.permission(provider.Conditions{MinTrustLevel: nlp.TrustVendor}, "db/*"))
	names := func() []string {
		list, err := a.Do(ctx, &nlp.SecretQuery{})
		require.NoError(t, err)
		return list.(*nlp.SecretList).Secrets
	}
	require.Equal(t, []string{"api/TOKEN"}, names())
	require.NoError(t, a.showing(v.attest(w)))
	require.Equal(t, []string{"api/TOKEN", "db/PASSWORD"}, names())

	notices := a.Notices()
	w.advance(61 * time.Minute)
	require.ErrorIs(t, errOf(a.Do(ctx, &nlp.SecretQuery{})), nlp.ErrAttestationExpired)
	require.ErrorIs(t, errOf(a.Rotations(ctx, nlp.RotationQuery{})), nlp.ErrAttestationExpired)
	w.rotate("db/PASSWORD", "database-value-2", provider.Rotation{})
	require.Equal(t, "0", meta(w.last("rotation_notification"), "recipients_notified"))

	// An attestation from a handshake serves for the requests that have no field for one.
	fresh := w.client(nlp.Peer{Credential: a.key, Agent: nlp.AgentRef{Attestation: v.attest(w)}})
	reply, err := fresh.Do(ctx, &nlp.AccessCheck{SecretName: "db/PASSWORD"})
	require.NoError(t, err)
	require.NoError(t, reply.(*nlp.ActionResponse).Err())
	notice := w.rotate("db/PASSWORD", "database-value-3", provider.Rotation{})
	require.Equal(t, notice, <-notices)
}
