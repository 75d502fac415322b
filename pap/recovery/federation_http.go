package recovery

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// storeTimeout is how long a posted record may take, besides the wait for peers.
const storeTimeout = 30 * time.Second

// ServeHTTP answers these routes under [Prefix], with JSON:
//
//	POST mandates             a [Mandate] to register
//	GET  mandates/{did}       the principal's mandate
//	POST revocations          a [Revocation] to apply
//	GET  revocations?after=N  the next revocations, in the order they were applied
//	GET  records/{did}        the principal's mandate, or once revoked its revocation
func (f *Federation) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := f.checkOpen(); err != nil {
		f.gate.Refuse(w, http.StatusServiceUnavailable, err)
		return
	}
	f.gate.Serve(w, r, f.mux.ServeHTTP)
}

func (f *Federation) routes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("POST "+Prefix+routeMandates, f.post(f.takeMandate))
	mux.Handle("POST "+Prefix+routeRevocations, f.post(func(ctx context.Context, data []byte) error {
		return f.takeRevocation(ctx, data, nil)
	}))
	mux.Handle("GET "+Prefix+routeMandates+"/{did}", f.get(f.getMandate))
	mux.Handle("GET "+Prefix+routeRecords+"/{did}", f.get(f.getRecord))
	mux.Handle("GET "+Prefix+routeRevocations, f.get(f.getRevocations))
	mux.Handle("/", f.get(func(*http.Request) ([]byte, error) { return nil, fault.New(ErrNotFound, "", "no such route") }))
	return mux
}

// post finishes with a record although its sender has gone: hanging up must
// neither cut a check short nor lose a revocation.
func (f *Federation) post(take func(context.Context, []byte) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, ok := f.gate.ReadPost(w, r, web.JSON, MaxSize); ok {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), f.gate.Timeout+storeTimeout)
			defer cancel()
			f.answer(w, []byte("{}"), take(ctx, body))
		}
	}
}

func (f *Federation) get(read func(*http.Request) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := read(r)
		f.answer(w, body, err)
	}
}

func (f *Federation) answer(w http.ResponseWriter, body []byte, err error) {
	switch {
	case err == nil:
		f.gate.Write(w, http.StatusOK, web.JSON, body)
	case errors.Is(err, pap.ErrUnavailable):
		f.gate.Refuse(w, http.StatusServiceUnavailable, err)
	case errors.Is(err, ErrNotFound):
		f.gate.Refuse(w, http.StatusNotFound, err)
	case errors.Is(err, pap.ErrUntrusted):
		f.gate.Refuse(w, http.StatusForbidden, err)
	case errors.Is(err, ErrSuperseded), errors.Is(err, pap.ErrRevoked):
		f.gate.Refuse(w, http.StatusConflict, err)
	default:
		f.gate.Refuse(w, http.StatusBadRequest, err)
	}
}

func (f *Federation) getMandate(r *http.Request) ([]byte, error) {
	m, err := f.set.Mandate(r.Context(), pap.DID(r.PathValue("did")))
	if err != nil {
		return nil, err
	}
	return m.MarshalJSON()
}

func (f *Federation) getRecord(r *http.Request) ([]byte, error) {
	record, err := f.set.record(r.Context(), pap.DID(r.PathValue("did")))
	return record.Data, err
}

func (f *Federation) getRevocations(r *http.Request) ([]byte, error) {
	after, err := strconv.ParseInt(cmp.Or(r.URL.Query().Get("after"), "0"), 10, 64)
	if err != nil || after < 0 {
		return nil, fault.New(pap.ErrMalformed, "", "after is not a position")
	}
	records, err := f.set.store.Revocations(r.Context(), after, pageSize)
	if err != nil {
		return nil, storeError(err)
	}
	var p page
	for _, record := range records {
		p.Revocations = append(p.Revocations, entry{record.Position, record.Data})
	}
	body, err := strictjson.Marshal(p)
	return body, storeError(err)
}
