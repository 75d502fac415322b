package nlphttp_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/testcert"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlphttp"
)

// inProcess is an HTTP client whose requests go straight to a handler, so that
// a test can run on synctest's clock.
type inProcess http.HandlerFunc

func (h inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	in := httptest.NewRequest(r.Method, r.URL.String(), r.Body)
	in.Header = r.Header
	return record(http.HandlerFunc(h), in).Result(), nil
}

func clientOf(t *testing.T, h http.HandlerFunc) *nlp.Client {
	return newClient(t, nlphttp.TransportConfig{URL: "https://nl.example.com", HTTPClient: &http.Client{Transport: inProcess(h)}})
}

func TestTransportConfig(t *testing.T) {
	for name, cfg := range map[string]nlphttp.TransportConfig{
		"no URL":         {},
		"no scheme":      {URL: "nl.example.com"},
		"http":           {URL: "http://127.0.0.1"},
		"http elsewhere": {URL: "http://nl.example.com", InsecureLoopback: true},
		"password":       {URL: "https://u:hunter2@nl.example.com"},
		"query":          {URL: "https://nl.example.com?key=hunter2"},
		"line end":       {URL: "https://nl.example.com", Credential: nlp.NewCredential("hunter2\r\nX: y")},
		"two clients":    {URL: "https://nl.example.com", HTTPClient: new(http.Client), TLSConfig: new(tls.Config)},
	} {
		_, err := nlphttp.NewTransport(cfg)
		require.ErrorIs(t, err, nlp.ErrConfig, name)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

// net/http reads the environment once, so the client is another process. It
// spares "localhost" the proxy only in lower case.
func TestPlainHTTPNeverGoesThroughAProxy(t *testing.T) {
	if url := os.Getenv("NLPHTTP_TEST_URL"); url != "" {
		_, err := newClient(t, nlphttp.TransportConfig{URL: url, InsecureLoopback: true}).Execute(t.Context(), wiretest.Exec("x"))
		require.NoError(t, err)
		return
	}
	proxy := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("the proxy saw %q", r.Header.Get("Authorization"))
	}))
	defer proxy.Close()
	b := new(wiretest.Backend)
	addr, _ := serve(t, newHandler(t, b, nlphttp.HandlerConfig{InsecureLoopback: true}), nil)
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), "HTTP_PROXY="+proxy.URL, "NO_PROXY=", "no_proxy=",
		"NLPHTTP_TEST_URL=http://"+strings.Replace(addr, "127.0.0.1", "LocalHost", 1))
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)
	require.EqualValues(t, 1, b.Calls.Load())
}

func TestUntrustedCertificateIsRefused(t *testing.T) {
	b := new(wiretest.Backend)
	serverTLS, _ := testcert.Configs(t)
	_, otherTLS := testcert.Configs(t)
	addr, _ := serve(t, newHandler(t, b, nlphttp.HandlerConfig{}), serverTLS)
	_, err := newClient(t, nlphttp.TransportConfig{URL: "https://" + addr, TLSConfig: otherTLS}).Execute(t.Context(), wiretest.Exec("x"))
	require.ErrorAs(t, err, new(*tls.CertificateVerificationError))
	require.Zero(t, b.Calls.Load())
}

func TestRetryAfterIsHonouredUnderOneID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, start := newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{}), time.Now()
		ids := map[string]bool{}
		var at []time.Duration
		client := clientOf(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			m, err := nlp.ParseMessage(body)
			require.NoError(t, err)
			ids[m.ID], ids[r.Header.Get("X-NL-Request-ID")] = true, true
			switch at = append(at, time.Since(start)); len(at) {
			case 1:
				w.Header().Set("Retry-After", "15")
				http.Error(w, `{"error":{"code":"NL-E202","message":"slow down"}}`, http.StatusTooManyRequests)
			case 2:
				w.Header().Set("Retry-After", time.Now().Add(20*time.Second).UTC().Format(http.TimeFormat))
				http.Error(w, "<html>", http.StatusServiceUnavailable)
			default:
				r.Body = io.NopCloser(strings.NewReader(string(body)))
				h.ServeHTTP(w, r)
			}
		})
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.NoError(t, err)
		require.Equal(t, []time.Duration{0, 15 * time.Second, 35 * time.Second}, at)
		require.Len(t, ids, 1)
	})
}

func TestResponsesOfOtherServers(t *testing.T) {
	for name, c := range map[string]struct {
		status int
		body   string
		want   error
		sent   int
	}{
		"bare response":      {200, `{"status":"success","result":{"stdout":"x"},"error":null}`, nil, 1},
		"bare denial":        {403, `{"status":"denied","error":{"code":"SCOPE_VIOLATION"}}`, nlp.ErrNoGrant, 1},
		"spent grant":        {429, `{"error":{"code":"NL-E202"}}`, nlp.ErrLimitExceeded, 1},
		"rate limit":         {429, specRateLimit(15), nlp.ErrLimitExceeded, 4},
		"too long to wait":   {429, specRateLimit(61), nlp.ErrLimitExceeded, 1},
		"not a provider":     {404, "<html>", nlp.ErrMalformed, 1},
		"success with a 403": {403, `{"status":"success"}`, nlp.ErrMalformed, 1},
		"empty object":       {200, `{}`, nlp.ErrMalformed, 1},
		"redirect":           {307, "", nlp.ErrMalformed, 1},
		"endless":            {200, strings.Repeat(" ", 2<<20), nlp.ErrTooLarge, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				sent := 0
				_, err := clientOf(t, func(w http.ResponseWriter, _ *http.Request) {
					sent++
					w.Header().Set("Location", "/elsewhere")
					w.WriteHeader(c.status)
					_, _ = io.WriteString(w, c.body)
				}).Execute(t.Context(), wiretest.Exec("x"))
				require.ErrorIs(t, err, c.want)
				require.Equal(t, c.sent, sent)
			})
		})
	}
}

func specRateLimit(seconds int) string {
	return fmt.Sprintf(`{"error":{"code":"NL-E202","detail":{"retry_after_seconds":%d}}}`, seconds)
}

func TestBackpressureIsHonoured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, start := clientOf(t, newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{}).ServeHTTP), time.Now()
		for i := range 110 {
			_, err := client.Execute(t.Context(), wiretest.Exec("x"))
			require.NoError(t, err)
			require.Equal(t, time.Duration(max(0, i-107))*500*time.Millisecond, time.Since(start))
		}
	})
}

func TestDiscoveryIsCached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHandler(t, new(wiretest.Backend), nlphttp.HandlerConfig{})
		var conditional []bool
		client := clientOf(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				http.Error(w, `{"error":{"code":"NL-E801"}}`, http.StatusBadRequest)
				return
			}
			require.Empty(t, r.Header.Get("Authorization"))
			conditional = append(conditional, r.Header.Get("If-None-Match") != "")
			h.ServeHTTP(w, r)
		})
		discover := func(want ...bool) {
			t.Helper()
			d, err := client.Discover(t.Context())
			require.NoError(t, err)
			require.Equal(t, "test", d.Provider.Name)
			d.Provider.Name = "changed by the caller"
			require.Equal(t, want, conditional)
		}
		discover(false)
		time.Sleep(59 * time.Minute)
		discover(false)
		time.Sleep(time.Minute)
		discover(false, true)
		discover(false, true)
		_, err := client.Execute(t.Context(), wiretest.Exec("x"))
		require.ErrorIs(t, err, nlp.ErrVersionMismatch)
		discover(false, true, false)
	})
}

func FuzzTransport(f *testing.F) {
	f.Add(uint8(0), "", `{"status":"success","result":{"stdout":"eA==","encoding":"base64"}}`)
	f.Add(uint8(1), "15", `{"error":{"code":"NL-E202","message":"m"}}`)
	f.Add(uint8(2), "max-age=60, no-cache", `{"nl_protocol":{"versions":["1.0"]}}`)
	f.Fuzz(func(t *testing.T, status uint8, header, body string) {
		statuses := []int{200, 429, 304, 404, 502, 503}
		for _, request := range []nlp.Payload{&nlp.ActionRequest{Action: wiretest.Exec("x")}, &nlp.DiscoveryRequest{}} {
			transport, err := nlphttp.NewTransport(nlphttp.TransportConfig{URL: "https://nl.example.com", HTTPClient: &http.Client{
				Transport: inProcess(func(w http.ResponseWriter, _ *http.Request) {
					for _, name := range []string{"Retry-After", "Cache-Control", "Age", "ETag"} {
						w.Header().Set(name, header)
					}
					w.WriteHeader(statuses[int(status)%len(statuses)])
					_, _ = io.WriteString(w, body)
				}),
			}})
			require.NoError(t, err)
			reply, err := transport.RoundTrip(t.Context(), nlp.NewMessage(request, time.Now()))
			if err == nil && int(status)%len(statuses) != 0 {
				require.Error(t, reply.Err(), "only a 200 is a success")
			}
			require.NoError(t, transport.Close())
		}
	})
}
