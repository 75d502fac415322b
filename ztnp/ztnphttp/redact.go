package ztnphttp

import (
	"cmp"
	"maps"
	"net/http"
	"strconv"

	"github.com/agentproto/agentproto/ztnp"
)

// heldResponse keeps a response from the peer. It cannot be flushed or hijacked.
type heldResponse struct {
	header http.Header
	status int
	body   []byte
	limit  int
	err    error
}

func (h *heldResponse) Header() http.Header { return h.header }

func (h *heldResponse) WriteHeader(status int) {
	if h.status == 0 && status >= http.StatusOK {
		h.status = status
	}
}

func (h *heldResponse) Write(p []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if h.err == nil && len(p) > h.limit-len(h.body) {
		h.body, h.err = nil, errorf(ztnp.ErrScopeViolation, "the request ran, but its response is over the %d bytes that can be redacted", h.limit)
	}
	if h.err != nil {
		return 0, h.err
	}
	h.body = append(h.body, p...)
	return len(p), nil
}

func (h *heldResponse) redact(c *ztnp.Constraints) ([]byte, error) {
	if h.err != nil || len(h.body) == 0 {
		return nil, h.err
	}
	body, err := c.Redact(h.body)
	if err != nil && h.status < http.StatusMultipleChoices {
		return nil, errorf(ztnp.ErrScopeViolation, "the request ran, but its response is not JSON, and so cannot be redacted")
	}
	return body, nil // a redirect or an error keeps its status, if not its text
}

func (h *Handler) serveRedacted(w http.ResponseWriter, r *http.Request, c *ztnp.Constraints) {
	// A range could cut a hidden value out as a JSON document of its own, and a
	// condition could test a guess at it.
	r.Header = r.Header.Clone()
	r.Header.Del("Accept-Encoding")
	r.Header.Del("Range")
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		r.Header.Del("If-Match")
		r.Header.Del("If-None-Match")
	}
	held := &heldResponse{header: http.Header{}, limit: h.cfg.Limits.RedactedSize}
	h.cfg.Next.ServeHTTP(held, r)
	body, err := held.redact(c)
	if err != nil {
		writeDenial(w, err)
		return
	}
	// These describe what was hidden.
	for _, name := range []string{"Content-Length", "Content-Encoding", "Etag", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5", "Accept-Ranges"} {
		held.header.Del(name)
	}
	maps.Copy(w.Header(), held.header)
	if len(body) > 0 {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	w.WriteHeader(cmp.Or(held.status, http.StatusOK))
	_, _ = w.Write(body) // the peer has gone, and there is nobody to tell
}
