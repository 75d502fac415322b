package nlphttp

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

func (x *exchange) setRateHeaders(a nlp.Admission) {
	header := x.w.Header()
	if a.Rate.Limit > 0 {
		header.Set(headerLimit, strconv.Itoa(a.Rate.Limit))
		header.Set(headerRemaining, strconv.Itoa(a.Rate.Remaining))
		header.Set(headerReset, strconv.FormatInt(a.Rate.Reset.Add(time.Second-1).Unix(), 10))
	}
	if a.Backpressure > 0 {
		header.Set(headerBackpressure, "true")
		header.Set(headerSuggestedDelay, strconv.FormatInt(a.Backpressure.Milliseconds(), 10))
	}
}

// refuse sends an error, with the status of its code if status is zero.
func (x *exchange) refuse(request *nlp.Message, err error, status int) {
	reply := x.cfg.Server.Refuse(request, err)
	x.send(reply, cmp.Or(status, statusOf(nlp.AsError(err))))
}

// reply sends a Server's reply, with the status success if it holds no error.
func (x *exchange) reply(m *nlp.Message, success int) {
	if e := nlp.AsError(m.Err()); e != nil {
		success = statusOf(e)
	}
	x.send(m, success)
}

func statusOf(e *nlp.Error) int {
	if e.Code == nlp.ErrInvalidAgent && string(e.Fields["reason"]) == `"not_found"` {
		return http.StatusNotFound // §5.4.2
	}
	return e.Code.HTTPStatus()
}

func (x *exchange) send(m *nlp.Message, status int) {
	body, err := m.Encode()
	if err != nil {
		// A Handler's Authenticate can return an error that does not encode.
		x.cfg.Logger.Error("nlphttp: cannot encode a reply", "err", err)
		m, status = x.cfg.Server.Refuse(nil, nlp.ErrInternal), http.StatusInternalServerError
		body, _ = m.Encode()
	}
	if e := nlp.AsError(m.Err()); e != nil {
		x.setRetryAfter(e)
		// §6.2 and §9.3 look for the error at the top of the body, and §3.3 in
		// an envelope. It goes in both places.
		if object, err := e.MarshalJSON(); err == nil {
			if both := slices.Concat(body[:len(body)-1], []byte(`,"error":`), object, []byte("}")); len(both) <= nlp.MaxMessageBytes {
				body = both
			}
		}
	}
	if status == http.StatusUnauthorized {
		x.w.Header().Set("WWW-Authenticate", "Bearer")
	}
	x.write(status, body)
}

func (x *exchange) setRetryAfter(e *nlp.Error) {
	if wait := e.RetryAfter(); wait > 0 {
		x.w.Header().Set("Retry-After", strconv.FormatInt(int64((wait+time.Second-1)/time.Second), 10))
	}
}

func (x *exchange) write(status int, body []byte) {
	_ = http.NewResponseController(x.w).SetWriteDeadline(time.Now().Add(x.cfg.Limits.BodyTimeout))
	x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body)
}
