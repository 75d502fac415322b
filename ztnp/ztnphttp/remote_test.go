package ztnphttp_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/jose"
	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// An issuerSite serves an Issuer, and counts the fetches of its key set.
type issuerSite struct {
	*site
	fetches atomic.Int32
	down    atomic.Pointer[string] // a path that fails
}

func newIssuerSite(w *zt.World, sponsorKeys *ztnp.KeySet) *issuerSite {
	s := &issuerSite{site: newSite(w, http1)}
	handler := s.handler(ztnphttp.HandlerConfig{Issuer: w.Issuer, SponsorKeys: sponsorKeys})
	s.start(&http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/ztnp" {
			s.fetches.Add(1)
		}
		if down := s.down.Load(); down != nil && *down == r.URL.Path {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		handler.ServeHTTP(w, r)
	})})
	return s
}

func (s *site) remote(id, path string) *ztnphttp.Remote {
	return must(ztnphttp.NewRemote(ztnphttp.RemoteConfig{ID: id, URL: s.url + path, HTTPClient: &http.Client{Transport: s.base()}, Now: s.Now}))
}

// verifier returns a function that verifies unbound assertions against the site's keys.
func (s *site) verifier() func(assertion string) error {
	r := s.Requester(func(c *ztnp.RequesterConfig) {
		c.Issuers, c.AllowUnbound = []ztnp.KeySource{s.remote(zt.IssuerID, "/.well-known/ztnp")}, true
	})
	return func(assertion string) error {
		_, err := r.VerifyAssertion(s.TB.Context(), ztnp.Proof{Assertion: assertion}, ztnp.Challenge{}, ztnp.Peer{})
		return err
	}
}

func unbound(w *zt.World) string {
	subject := must(ztnp.ParseAssertion(w.Enroll(zt.NewKey(w.TB)))).Subject
	return must(w.Issuer.Issue(w.TB.Context(), subject, ztnp.Unbound, ztnp.Challenge{}))
}

func TestKeySetCache(t *testing.T) {
	s := newIssuerSite(zt.New(t), nil)
	verify := s.verifier()
	all := func(assertion string, want error, fetches int32) {
		t.Helper()
		errs := make([]error, 8)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { errs[i] = verify(assertion) })
		}
		wg.Wait()
		for _, err := range errs {
			require.ErrorIs(t, err, want)
		}
		require.Equal(t, fetches, s.fetches.Load())
	}
	all(unbound(s.World), nil, 1)
	require.NoError(t, s.Issuer.Rotate(zt.NewKey(t), s.Now()))
	all(unbound(s.World), nil, 2)

	unknownKid := unbound(zt.New(t))
	all(unknownKid, ztnp.ErrInvalidSignature, 2)
	s.Advance(10 * time.Second)
	all(unknownKid, ztnp.ErrInvalidSignature, 3)

	s.down.Store(new("/.well-known/ztnp"))
	s.Advance(time.Hour - time.Second)
	all(unbound(s.World), nil, 3)
	s.Advance(time.Second)
	all(unbound(s.World), ztnp.ErrUnavailable, 4)
	s.down.Store(nil)
	s.Advance(time.Second)
	all(unbound(s.World), nil, 5)
}

func TestRevocationList(t *testing.T) {
	s := newIssuerSite(zt.New(t), nil)
	verify := s.verifier()
	bySubject, byID, kept := unbound(s.World), unbound(s.World), unbound(s.World)
	require.NoError(t, verify(bySubject))
	require.NoError(t, s.Issuer.Revoke(t.Context(), ztnp.Revocation{Subject: must(ztnp.ParseAssertion(bySubject)).Subject}))
	require.NoError(t, s.Issuer.Revoke(t.Context(), ztnp.Revocation{AssertionID: must(ztnp.ParseAssertion(byID)).ID}))
	s.Advance(time.Minute)
	zt.Refused(t, verify(bySubject), ztnp.ErrRevoked)
	zt.Refused(t, verify(byID), ztnp.ErrRevoked)
	require.NoError(t, verify(kept))

	s.down.Store(new("/ztnp/revocations"))
	s.Advance(time.Minute)
	zt.Refused(t, verify(kept), ztnp.ErrUnavailable)
}

// TestNothingNamedIsFetched points tokens and documents at a second server of the test's.
func TestNothingNamedIsFetched(t *testing.T) {
	w := zt.New(t)
	bait := newSite(w, http1)
	bait.start(&http.Server{Handler: http.NotFoundHandler()})
	good, keys := unbound(w), string(must(w.Issuer.KeySet().MarshalJSON()))

	s := newSite(w, http1)
	var document atomic.Pointer[string]
	s.start(&http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch doc := *document.Load(); {
		case r.URL.Path != "/.well-known/ztnp":
			_, _ = io.WriteString(w, `{"iss":"https://another.example","revoked":[]}`)
		case doc == "redirect":
			http.Redirect(w, r, bait.url, http.StatusFound)
		default:
			_, _ = io.WriteString(w, doc)
		}
	})})
	listing := func(at string) string { return `{"revocation_list":"` + at + `",` + keys[1:] }
	for _, doc := range []string{
		"redirect", listing(bait.url), listing(strings.TrimPrefix(bait.url, "https:")), listing("/anothers"),
		strings.Replace(keys, zt.IssuerID, bait.url, 1), keys + strings.Repeat(" ", ztnp.MaxMessageSize),
	} {
		document.Store(&doc)
		zt.Refused(t, s.verifier()(good), ztnp.ErrUnavailable)
	}

	document.Store(new("\ufeff" + keys + "\r\n")) // a static file
	verify := s.verifier()
	require.NoError(t, verify(good))
	header := jose.Encode([]byte(`{"alg":"EdDSA","typ":"posture-assertion+jwt","kid":"` + bait.url + `","jku":"` + bait.url + `","x5u":"` + bait.url + `"}`))
	_, rest, _ := strings.Cut(good, ".")
	zt.Refused(t, verify(header+"."+rest), ztnp.ErrInvalidSignature)
	zt.Refused(t, verify(unbound(zt.New(t, func(c *ztnp.IssuerConfig) { c.ID = bait.url }))), ztnp.ErrIssuerUnknown)
	require.Zero(t, bait.accepted.Load())
}

func TestEnrollment(t *testing.T) {
	const sponsorID = "https://ci.example"
	sponsorKey, key := zt.NewKey(t), zt.NewKey(t)
	sponsor := newIssuerSite(zt.New(t), must(ztnp.NewKeySet(sponsorID, ztnp.Key{Public: sponsorKey.Public()})))
	s := newIssuerSite(zt.New(t, func(c *ztnp.IssuerConfig) {
		c.AllowSelfEnrollment, c.SelfFramework, c.Limits.SelfEnrollments = true, zt.NIST, 1
		c.Sponsors = []ztnp.KeySource{sponsor.remote(sponsorID, "/.well-known/ztnp-sponsor-keys")}
		c.Assess = func(_ context.Context, a *ztnp.Applicant) (ztnp.Assessment, error) {
			if a.Sponsorship == nil || a.ClientKey != "127.0.0.1" {
				return ztnp.Assessment{}, ztnp.ErrEnrollmentDenied
			}
			return ztnp.Assessment{Subject: a.Sponsorship.Subject, Posture: zt.Posture()}, nil
		}
	}), nil)
	remote := s.remote(zt.IssuerID, "/.well-known/ztnp")

	application := ztnp.Application{Mode: ztnp.EnrollAssessed, Kind: "agent"}
	_, err := remote.Enroll(t.Context(), key, application)
	zt.Refused(t, err, ztnp.ErrEnrollmentDenied)
	application.Statement = must(ztnp.Sponsorship{
		Sponsor: sponsorID, Issuer: zt.IssuerID, Key: key.Public(), Subject: "build:7", Expires: s.Now().Add(time.Hour),
	}.Sign(sponsorKey))
	credential, err := remote.Enroll(t.Context(), key, application)
	require.NoError(t, err)

	api := newSite(s.World, http2)
	api.serve(ztnphttp.HandlerConfig{Requester: s.Requester(func(c *ztnp.RequesterConfig) { c.Issuers = []ztnp.KeySource{remote} })})
	s.Advance(48 * time.Hour) // so that the assertion must be renewed
	for _, credential.PerChallenge = range []bool{false, true} {
		api.passes(api.transport(ztnphttp.TransportConfig{Prover: s.ProverOf(key, credential)}))
	}

	// The shape of RFC 7591 sections 3.2.1 and 3.2.2.
	register := func(a ztnp.Application) (status int, doc struct {
		ClientID string `json:"client_id"`
		Error    string `json:"error"`
	}) {
		answer := s.do(s.base(), "POST", "/ztnp/register", string(must(a.Sign(key, zt.IssuerID, s.Now()))))
		require.NoError(t, json.Unmarshal([]byte(answer.body), &doc))
		require.Equal(t, "no-store", answer.Header.Get("Cache-Control"))
		return answer.StatusCode, doc
	}
	self := ztnp.Application{Mode: ztnp.EnrollSelf, Kind: "agent"}
	status, doc := register(self)
	require.Equal(t, http.StatusCreated, status)
	require.Contains(t, doc.ClientID, "urn:uuid:")
	for want, c := range map[string]struct {
		status int
		ztnp.Application
	}{
		"temporarily_unavailable":    {429, self},
		"invalid_software_statement": {400, application},
		"invalid_client_metadata":    {400, ztnp.Application{Mode: ztnp.EnrollAssessed, Kind: "agent"}},
	} {
		status, doc = register(c.Application)
		require.Equal(t, c.status, status)
		require.Equal(t, want, doc.Error)
	}
}
