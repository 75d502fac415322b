package ztnphttp_test

import (
	"bytes"
	"crypto/tls"
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	h2 "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	zt "github.com/agentproto/agentproto/ztnp/internal/ztnptest"
)

// The Transport knows these refusals only by the text of net/http's errors, so
// this test notices when a release of Go changes it.
func TestUnprocessedRequestIsRetried(t *testing.T) {
	for name, c := range map[string]struct {
		refuse  func(f *h2.Framer, stream uint32) error
		retried bool
	}{
		"REFUSED_STREAM":   {func(f *h2.Framer, stream uint32) error { return f.WriteRSTStream(stream, h2.ErrCodeRefusedStream) }, true},
		"GOAWAY before it": {func(f *h2.Framer, stream uint32) error { return f.WriteGoAway(stream-2, h2.ErrCodeNo, nil) }, true},
		"INTERNAL_ERROR":   {func(f *h2.Framer, stream uint32) error { return f.WriteRSTStream(stream, h2.ErrCodeInternal) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(zt.New(t), http2)
			var notFound bytes.Buffer
			require.NoError(t, hpack.NewEncoder(&notFound).WriteField(hpack.HeaderField{Name: ":status", Value: "404"}))
			s.start(&http.Server{TLSNextProto: map[string]func(*http.Server, *tls.Conn, http.Handler){
				"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) {
					f := h2.NewFramer(conn, conn)
					f.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
					_, _ = io.CopyN(io.Discard, conn, int64(len(h2.ClientPreface)))
					for err := f.WriteSettings(); err == nil; {
						var frame h2.Frame
						frame, err = f.ReadFrame()
						switch h, ok := frame.(*h2.MetaHeadersFrame); {
						case !ok:
						case h.PseudoValue("path") == "/" && s.ran.Add(1) == 1:
							err = c.refuse(f, h.StreamID)
						default:
							err = f.WriteHeaders(h2.HeadersFrameParam{StreamID: h.StreamID, BlockFragment: notFound.Bytes(), EndStream: true, EndHeaders: true})
						}
					}
				},
			}})
			a := s.do(s.proving(), "POST", "/", "a body")
			require.Equal(t, c.retried, a.err == nil, "%v", a.err)
			require.Equal(t, c.retried, s.ran.Load() == 2)
		})
	}
}
