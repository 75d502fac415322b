package ztnphttp_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/ztnp"
	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// checkTyped requires that a failure is an *Error, and safe to log.
func checkTyped(t *testing.T, err error) {
	if err != nil {
		require.IsType(t, new(ztnp.Error), err)
		require.NotContains(t, err.Error(), "\n")
	}
}

func record(ctx context.Context, h http.Handler, conn ztnp.Conn, r *http.Request) *http.Response {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r.WithContext(ztnphttp.ConnContext(ctx, conn)))
	return w.Result()
}

// FuzzRequestFields varies all that the guard reads, around a good Permit.
func FuzzRequestFields(f *testing.F) {
	w := zt.New(f)
	requester := w.Requester(zt.Hardened)
	conn, _ := ztnp.Pipe()
	ch := must(ztnp.NewChannel(conn))
	caller, resource := must(ztnp.NewCaller(ztnp.Config{Prover: w.Prover()}, ch)), must(ztnp.NewResource(ztnp.Config{Requester: requester}, ch))
	for m := must(caller.Step(f.Context(), ztnp.Message{})); !caller.Done(); {
		m = must(caller.Step(f.Context(), must(resource.Step(f.Context(), m))))
	}
	p := must(caller.Present("GET", "https://localhost/a"))
	f.Add(p.Permit, "", p.Proof, "LOCALHOST:443", "/a?b")
	f.Add("", "ztnp-permit "+p.Permit, p.Proof, "[fe80::1%25eth0]:8443", "*")
	h := must(ztnphttp.NewHandler(ztnphttp.HandlerConfig{Requester: requester}))
	f.Fuzz(func(t *testing.T, permit, authorization, proof, host, target string) {
		r := httptest.NewRequest(http.MethodPut, "/a", nil)
		r.Host, r.RequestURI = host, target
		r.Header = http.Header{ztnphttp.HeaderPermit: {permit}, ztnphttp.HeaderProof: {proof}, "Authorization": {authorization}}
		resp := record(t.Context(), h, conn, r)
		defer resp.Body.Close()
		require.Equal(t, http.StatusForbidden, resp.StatusCode, "no proof for this method exists")
		err := ztnphttp.ResponseError(resp)
		require.ErrorContains(t, err, "denied by peer")
		checkTyped(t, err)
	})
}

// FuzzEndpoints posts any body, from any address, to each of the Handler's own paths.
func FuzzEndpoints(f *testing.F) {
	w := zt.New(f, func(c *ztnp.IssuerConfig) { c.Limits.Applications = 1 << 20 })
	h := must(ztnphttp.NewHandler(ztnphttp.HandlerConfig{Requester: w.Requester(), Prover: w.Prover(), Issuer: w.Issuer}))
	conn, _ := ztnp.Pipe()
	f.Add([]byte(`{"mode":"PA-C","challenge_nonce":"AAECAwQFBgcICQoLDA0ODw","request":"a.b.c"}`), "127.0.0.1:1")
	f.Add([]byte(`{"pa":"`+w.Enroll(zt.NewKey(f))+`","reasons":[{"code":"X"}]}`), "[::1%lo]:1")
	f.Add(must(ztnp.Application{Mode: ztnp.EnrollSelf, Kind: "agent"}.Sign(zt.NewKey(f), zt.IssuerID, w.Now())), "@")
	f.Fuzz(func(t *testing.T, body []byte, address string) {
		for _, name := range []string{"discover", "challenge", "proof", "permit", "deny", "register", "assertion"} {
			r := httptest.NewRequest(http.MethodPost, "/ztnp/"+name, bytes.NewReader(body))
			r.RemoteAddr = address
			resp := record(t.Context(), h, conn, r)
			err := ztnphttp.ResponseError(resp)
			checkTyped(t, err)
			require.Equal(t, resp.StatusCode != http.StatusOK, err != nil, name)
			require.True(t, json.Valid(must(io.ReadAll(resp.Body))))
			require.NoError(t, resp.Body.Close())
			// Nothing has earned a Permit, an enrollment or an assertion.
			require.NotContains(t, []string{"PERMIT", ""}, resp.Header.Get("ZTNP-Message"), name)
		}
	})
}

func FuzzResponseError(f *testing.F) {
	f.Add(403, "DENY", []byte(`{"reasons":[{"code":"A\n","message":"b\n"}],"required_improvements":["c"]}`))
	f.Add(200, "DENY", []byte(`{}`))
	f.Fuzz(func(t *testing.T, status int, kind string, body []byte) {
		resp := &http.Response{StatusCode: status, Header: http.Header{"Ztnp-Message": {kind}}, Body: io.NopCloser(bytes.NewReader(body))}
		err := ztnphttp.ResponseError(resp)
		checkTyped(t, err)
		require.Equal(t, status >= 400 && kind == "DENY", err != nil)
		require.Equal(t, string(body), string(must(io.ReadAll(resp.Body))))
	})
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// FuzzRemote gives a Remote any key set, revocation list and answer. It opens no socket.
func FuzzRemote(f *testing.F) {
	keys := strings.TrimSuffix(string(must(zt.New(f).Issuer.KeySet().MarshalJSON())), "}")
	list := []byte(`{"iss":"` + zt.IssuerID + `","revoked":[{"sub":"a","until":"2030-01-01T00:00:00Z"}],"pa":"a.b.c"}`)
	f.Add([]byte(keys+`,"revocation_list":"/ztnp/revocations"}`), list)
	f.Add([]byte("\ufeff"+keys+`,"revocation_list":"//other.example/@x\n"}`), list)
	f.Fuzz(func(t *testing.T, keySet, other []byte) {
		remote := must(ztnphttp.NewRemote(ztnphttp.RemoteConfig{ID: zt.IssuerID, HTTPClient: &http.Client{
			Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
				if r.URL.Scheme+"://"+r.URL.Host != zt.IssuerID || r.URL.User != nil {
					t.Errorf("a request went to %q", r.URL)
				}
				body := other
				if r.URL.Path == "/.well-known/ztnp" {
					body = keySet
				}
				return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(body))}, nil
			}),
		}}))
		set, keysErr := remote.Keys(t.Context(), "")
		if checkTyped(t, keysErr); keysErr == nil {
			require.Equal(t, zt.IssuerID, set.ID())
		}
		_, err := remote.Revoked(t.Context(), "a", "b")
		checkTyped(t, err)
		require.False(t, keysErr != nil && err == nil, "with no key set, nothing is known to be unrevoked")
		assertion, err := remote.Assert(t.Context(), "request")
		checkTyped(t, err)
		require.Equal(t, err == nil, assertion != "")
	})
}

// FuzzTransport has a server answer the first message of a negotiation with any bytes.
func FuzzTransport(f *testing.F) {
	w := zt.New(f)
	for kind, body := range map[string]string{"PROOF": `{"pa":"` + w.Enroll(zt.NewKey(f)) + `"}`, "DENY": `{"reasons":[{"code":"X"}]}`, "": "not found"} {
		var answer bytes.Buffer
		require.NoError(f, (&http.Response{
			StatusCode: http.StatusOK, ProtoMajor: 1, ProtoMinor: 1, Header: http.Header{"Ztnp-Message": {kind}},
			Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)),
		}).Write(&answer))
		f.Add(answer.Bytes())
	}
	requester, prover := w.Requester(), w.Prover()
	f.Fuzz(func(t *testing.T, answer []byte) {
		var servers sync.WaitGroup
		defer servers.Wait()
		dial := func(context.Context, string, string) (net.Conn, error) {
			near, far := ztnp.Pipe()
			servers.Go(func() {
				defer far.Close()
				first := make([]byte, 4096)
				n, _ := far.Read(first)
				if n > 0 && !bytes.HasPrefix(first, []byte("POST /ztnp/challenge ")) {
					t.Errorf("the server was sent %q", first[:n])
				}
				servers.Go(func() { _, _ = io.Copy(io.Discard, far) })
				_, _ = far.Write(answer)
			})
			return near, nil
		}
		via := must(ztnphttp.NewTransport(ztnphttp.TransportConfig{
			Requester: requester, Prover: prover, Base: &http.Transport{DialContext: dial}, NegotiationTimeout: 5 * time.Second,
		}))
		defer via.Close()
		err := send(via, must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://localhost/secret", nil))).err
		require.IsType(t, new(ztnp.Error), err, "no proof for this connection exists")
	})
}
