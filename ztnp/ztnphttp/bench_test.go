package ztnphttp_test

import (
	"io"
	"net/http"
	"testing"

	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

// BenchmarkZTNPRequest makes a small HTTPS request on a connection that is kept
// alive, over HTTP/1.1, where the Permit is sent in full each time.
func BenchmarkZTNPRequest(b *testing.B) { benchmarkRequest(b, http1) }

func BenchmarkZTNPRequestHTTP2(b *testing.B) { benchmarkRequest(b, http2) }

func benchmarkRequest(b *testing.B, wire wire) {
	hello := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") })
	run := func(b *testing.B, s *site, via http.RoundTripper) {
		client := &http.Client{Transport: via}
		get := func() {
			resp, err := client.Get(s.url)
			if err != nil {
				b.Fatal(err)
			}
			if n := must(io.Copy(io.Discard, resp.Body)); n != 5 || resp.Body.Close() != nil {
				b.Fatal(resp.Status)
			}
		}
		get()
		b.ReportAllocs()
		for b.Loop() {
			get()
		}
	}
	b.Run("ours", func(b *testing.B) {
		s := newSite(zt.New(b), wire)
		s.start(&http.Server{Handler: s.handler(ztnphttp.HandlerConfig{Requester: s.Requester(), Next: hello})})
		run(b, s, s.proving())
	})
	b.Run("baseline", func(b *testing.B) {
		s := newSite(zt.New(b), wire)
		s.start(&http.Server{Handler: hello})
		run(b, s, s.base())
	})
}
