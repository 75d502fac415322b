package ztnphttp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/agentproto/agentproto/ztnp"
)

// The header fields of a request under a Permit, in net/http's spelling.
const (
	HeaderPermit = "Ztnp-Permit"
	HeaderProof  = "Ztnp-Proof" // of possession
)

const (
	// headerMessage gives the type of the message in a response's body.
	headerMessage = "Ztnp-Message"
	// headerRenegotiate says that the request did not run, and may under a new
	// Permit. It names the channel, so that a proxy cannot pass it on by mistake.
	headerRenegotiate = "Ztnp-Renegotiate"
	authScheme        = "ZTNP-Permit"

	pathPrefix      = "/ztnp/"
	pathWellKnown   = "/.well-known/ztnp"
	pathSponsorKeys = "/.well-known/ztnp-sponsor-keys"
	pathRegister    = pathPrefix + "register"
	pathAssertion   = pathPrefix + "assertion"
	pathRevocations = pathPrefix + "revocations"
)

func messagePath(t ztnp.MessageType) string { return pathPrefix + strings.ToLower(string(t)) }

// The bodies of the Issuer's endpoints.
type (
	registration struct { // RFC 7591 section 3.2.1
		ClientID  string `json:"client_id"`
		IssuedAt  int64  `json:"client_id_issued_at"`
		Assertion string `json:"pa"`
	}
	assertionRequest struct {
		Request string `json:"request"`
	}
	assertionResponse struct {
		Assertion string `json:"pa"`
	}
	revocationList struct {
		Issuer  string            `json:"iss"`
		Revoked []ztnp.Revocation `json:"revoked"`
	}
)

func errorf(code ztnp.Code, format string, args ...any) *ztnp.Error {
	return &ztnp.Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

func unavailable(what string, cause error) *ztnp.Error {
	return &ztnp.Error{Code: ztnp.ErrUnavailable, Detail: what + " failed", Err: cause}
}

var errTooLarge = errors.New("the body is too large")

// readBody reads at most limit bytes, and none if the declared length is more.
func readBody(body io.Reader, declared, limit int64) ([]byte, error) {
	if declared <= limit {
		data, err := io.ReadAll(io.LimitReader(body, limit+1))
		if int64(len(data)) <= limit {
			return data, err
		}
	}
	return nil, &ztnp.Error{Code: ztnp.ErrMalformed, Detail: fmt.Sprintf("the limit is %d bytes", limit), Err: errTooLarge}
}

func writeJSON(w http.ResponseWriter, status int, body []byte) {
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // the peer has gone, and there is nobody to tell
}

func writeMessage(w http.ResponseWriter, status int, m ztnp.Message) {
	w.Header().Set(headerMessage, string(m.Type))
	writeJSON(w, status, m.Body)
}

func writeDenial(w http.ResponseWriter, err error) { writeMessage(w, statusOf(err), ztnp.Deny(err)) }

func statusOf(err error) int {
	e, _ := errors.AsType[*ztnp.Error](err)
	switch {
	case errors.Is(err, errTooLarge):
		return http.StatusRequestEntityTooLarge
	case e == nil || e.Code == ztnp.ErrUnavailable:
		return http.StatusServiceUnavailable
	case e.Code == ztnp.ErrMalformed:
		return http.StatusBadRequest
	case e.Is(ztnp.ErrRateLimited):
		return http.StatusTooManyRequests
	}
	return http.StatusForbidden
}

// ResponseError returns the *ztnp.Error in a response that refuses a request, and
// nil for any other response. The body can still be read, and must be closed.
func ResponseError(resp *http.Response) error {
	if resp.StatusCode < http.StatusBadRequest || resp.Header.Get(headerMessage) != string(ztnp.MessageDeny) {
		return nil
	}
	data, err := io.ReadAll(io.LimitReader(resp.Body, ztnp.MaxMessageSize+1))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(data), resp.Body), resp.Body}
	if err != nil {
		return unavailable("reading the refusal", err)
	}
	return ztnp.Message{Type: ztnp.MessageDeny, Body: data}.Err()
}

// proofURL returns the htu of a request. Its scheme is always https, since over a
// connection that is not TLS the server cannot know which one the client used.
func proofURL(host string, u *url.URL) string {
	if zone, end := strings.IndexByte(host, '%'), strings.LastIndexByte(host, ']'); zone >= 0 && zone < end {
		host = host[:zone] + host[end:] // HTTP/1.1 drops an IPv6 zone, and HTTP/2 does not
	}
	path := u.EscapedPath()
	if path == "" {
		path = "/"
	}
	return "https://" + strings.TrimSuffix(strings.ToLower(host), ":443") + path
}

// byMethod is the default Operation.
func byMethod(r *http.Request) ztnp.Operation { return ztnp.Operation{Action: methodOf(r)} }

func methodOf(r *http.Request) string {
	if r.Method == "" {
		return http.MethodGet
	}
	return r.Method
}
