package papohttp

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/papbhttp"
)

// innerRequest decodes a request, and gives it the outer one's connection.
func innerRequest(outer *http.Request, data []byte) (*http.Request, error) {
	b, err := papbhttp.ParseRequest(data)
	if err != nil {
		return nil, err
	}
	target, err := url.ParseRequestURI(b.Path)
	if err != nil || !strings.HasPrefix(b.Path, "/") {
		return nil, errors.New("its path is not absolute")
	}
	r := &http.Request{
		Method: b.Method, URL: target, RequestURI: b.Path, Host: b.Authority,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: headerOf(b.Header),
		Body: io.NopCloser(bytes.NewReader(b.Content)), ContentLength: int64(len(b.Content)),
		RemoteAddr: outer.RemoteAddr, TLS: outer.TLS,
	}
	// The client wrote these, past any proxy, and a handler could take one for
	// what its proxy reports. Expect stays for the gateway to refuse.
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool {
		return !slices.Contains([]string{"Accept", "Content-Type", "Date", "Expect"}, name)
	})
	return r.WithContext(outer.Context()), nil
}

// A recorder is an [http.ResponseWriter] that keeps a bounded response.
type recorder struct {
	header http.Header
	status int
	body   []byte
}

func (w *recorder) Header() http.Header { return w.header }

func (w *recorder) WriteHeader(status int) {
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
	}
}

// Write keeps enough of an oversized body for the gateway to see that it is one.
func (w *recorder) Write(b []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	n := min(len(b), MaxMessageSize-len(w.body))
	if w.body = append(w.body, b[:n]...); n < len(b) {
		return n, http.ErrContentLength
	}
	return n, nil
}

func (w *recorder) response() *papbhttp.Response {
	w.WriteHeader(http.StatusOK)
	r := &papbhttp.Response{Status: w.status, Sections: papbhttp.Sections{Content: w.body}}
	for _, name := range slices.Sorted(maps.Keys(w.header)) {
		for _, value := range w.header[name] {
			if endToEnd(name) {
				r.Header = append(r.Header, papbhttp.Field{Name: name, Value: value})
			}
		}
	}
	return r
}
