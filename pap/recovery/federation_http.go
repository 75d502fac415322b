package recovery

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ServeHTTP answers these routes under [Prefix], with JSON:
//
//	POST mandates             a [Mandate] to register
//	GET  mandates/{did}       the principal's mandate
//	POST revocations          a [Revocation] to apply
//	GET  revocations?after=N  the next revocations, in the order they were applied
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
	mux.Handle("POST "+Prefix+routeRevocations, f.post(f.takeRevocation))
	mux.Handle("GET "+Prefix+routeMandates+"/{did}", f.get(f.getMandate))
	mux.Handle("GET "+Prefix+routeRevocations, f.get(f.getRevocations))
	mux.Handle("/", f.get(func(*http.Request) ([]byte, error) { return nil, fault.New(ErrNotFound, "", "no such route") }))
	return mux
}

func (f *Federation) post(take func(context.Context, []byte) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, ok := f.gate.ReadPost(w, r, web.JSON, MaxSize); ok {
			f.answer(w, []byte("{}"), take(r.Context(), body))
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

func (f *Federation) takeMandate(ctx context.Context, data []byte) error {
	m, err := document.Decode[Mandate](mandateName, data, MaxSize)
	if err != nil {
		return err
	}
	if err := m.Verify(); err != nil {
		return err
	}
	if err := f.admit(ctx, m.Principal); err != nil {
		return err
	}
	if fresh, err := f.set.register(ctx, m); !fresh {
		return err
	}
	return f.spread(routeMandates, m)
}

func (f *Federation) takeRevocation(ctx context.Context, data []byte) error {
	r, err := document.Decode[Revocation](revocationName, data, MaxSize)
	if err != nil {
		return err
	}
	if fresh, err := f.revoke(ctx, r, f.admit); !fresh {
		return err
	}
	return f.spread(routeRevocations, r)
}

func (f *Federation) getMandate(r *http.Request) ([]byte, error) {
	m, err := f.set.Mandate(r.Context(), pap.DID(r.PathValue("did")))
	if err != nil {
		return nil, err
	}
	return m.MarshalJSON()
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
