package papohttp

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/internal/papbhttp"
	"github.com/agentproto/agentproto/internal/papoblivious"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// A tunnel is the [http.RoundTripper] that encapsulates.
type tunnel struct {
	relay  string
	key    papoblivious.KeyConfig
	client *http.Client
	now    func() time.Time
}

func (t *tunnel) RoundTrip(r *http.Request) (*http.Response, error) {
	request := &papbhttp.Request{Method: r.Method, Scheme: r.URL.Scheme, Authority: r.URL.Host, Path: r.URL.RequestURI()}
	if r.Body != nil {
		defer r.Body.Close()
		var err error
		if request.Content, err = web.ReadAll(r.Body, r.ContentLength, pap.MaxMessageSize); err != nil {
			return nil, err
		}
	}
	sent := t.now()
	response, err := t.exchange(r.Context(), request, sent)
	if err != nil {
		return nil, err
	}
	// The gateway's own date is used once, and for this request alone: kept, it
	// would mark the client (RFC 9458 section 6.5.2). A late complaint may answer
	// the relay's copy of a request that has already run.
	header, prompt := headerOf(response.Header), t.now().Sub(sent) < dateWindow
	if date, err := http.ParseTime(header.Get("Date")); err == nil && prompt && isProblem(web.MediaType(header), response.Content, problemDate) {
		if response, err = t.exchange(r.Context(), request, date); err != nil {
			return nil, err
		}
	}
	return &http.Response{
		StatusCode: response.Status, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: headerOf(response.Header), Request: r,
		Body: io.NopCloser(bytes.NewReader(response.Content)), ContentLength: int64(len(response.Content)),
	}, nil
}

// exchange sends the same three fields for every client.
func (t *tunnel) exchange(ctx context.Context, request *papbhttp.Request, date time.Time) (*papbhttp.Response, error) {
	request.Header = []papbhttp.Field{
		{Name: "accept", Value: web.JSON}, {Name: "content-type", Value: web.JSON}, {Name: "date", Value: date.UTC().Format(http.TimeFormat)},
	}
	data, err := request.MarshalBinary()
	if err != nil {
		return nil, fault.Wrap(pap.ErrMalformed, "encoding the request", err)
	}
	data, exchange, err := papoblivious.SealRequest(t.key, papbhttp.Pad(data, padBlock))
	if err != nil {
		return nil, fault.Wrap(ErrKeyConfig, "encapsulating the request", err)
	}
	resp, err := web.Do(ctx, t.client, http.MethodPost, t.relay, typeRequest, data, MaxMessageSize)
	switch {
	case err != nil:
		return nil, err
	case isProblem(resp.MediaType, resp.Body, problemKey):
		return nil, fault.New(ErrKeyConfig, "14.8.3", "the relay reports that the gateway does not have key %d", t.key.ID)
	case resp.Status != http.StatusOK || resp.MediaType != typeResponse:
		return nil, resp.Intermediary("the relay")
	}
	if data, err = exchange.OpenResponse(resp.Body); err != nil {
		return nil, fault.Wrap(ErrDecrypt, "the encapsulated response", err)
	}
	response, err := papbhttp.ParseResponse(data)
	return response, fault.Wrap(pap.ErrMalformed, "the Binary HTTP response", err)
}
