package market

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// ServeHTTP answers the requests of section 10.4. A query returns up to 1,000
// advertisements, or page_size, and next_cursor if there are more.
func (f *Federation) ServeHTTP(w http.ResponseWriter, r *http.Request) { f.gate.Serve(w, r, f.serve) }

func (f *Federation) serve(w http.ResponseWriter, r *http.Request) {
	var answer func(*http.Request) ([]byte, error)
	switch r.URL.Path {
	case announcePath:
		if body, ok := f.gate.ReadPost(w, r, web.JSON, maxAdFile); ok {
			data, err := f.answerAnnounce(r.Context(), body)
			f.write(w, data, err)
		}
		return
	case queryPath:
		answer = f.answerQuery
	case peersPath:
		answer = f.answerPeers
	case identityPath:
		answer = f.answerIdentity
	}
	switch {
	case answer == nil:
		f.gate.Refuse(w, http.StatusNotFound, fault.New(ErrNotFound, "10.4", "no such path"))
	case r.Method != http.MethodGet:
		w.Header().Set("Allow", http.MethodGet)
		f.gate.Refuse(w, http.StatusMethodNotAllowed, fault.New(pap.ErrMalformed, "10.4", "the method is not GET"))
	case r.ContentLength != 0: // the server would wait for the end of a body that nobody reads
		f.gate.Refuse(w, http.StatusBadRequest, fault.New(pap.ErrMalformed, "10.4", "a GET has no body"))
	default:
		data, err := answer(r)
		f.write(w, data, err)
	}
}

func (f *Federation) write(w http.ResponseWriter, body []byte, err error) {
	switch {
	case err == nil:
		f.gate.Write(w, http.StatusOK, web.JSON, body)
	case errors.Is(err, pap.ErrUnavailable) || errors.Is(err, pap.ErrSigner):
		f.gate.Refuse(w, http.StatusInternalServerError, err)
	default:
		f.gate.Refuse(w, http.StatusBadRequest, err)
	}
}

func (f *Federation) answerQuery(r *http.Request) ([]byte, error) {
	params := r.URL.Query()
	size, errSize := strconv.ParseUint(cmp.Or(params.Get("page_size"), strconv.Itoa(maxPage)), 10, 63)
	after, errCursor := strconv.ParseUint(cmp.Or(params.Get("cursor"), "0"), 10, 63)
	if errSize != nil || errCursor != nil || size == 0 {
		return nil, fault.New(pap.ErrMalformed, "10.4", "page_size is a positive number, and cursor is a next_cursor of this registry")
	}
	n := int(min(size, maxPage))
	filter, err := Query{Action: params.Get("action"), Object: params.Get("object"), Limit: n + 1}.filter(false, nil)
	if err != nil {
		return nil, err
	}
	filter.After = int64(after)
	found, seqs, err := f.cfg.Registry.read(r.Context(), filter)
	if err != nil {
		return nil, err
	}
	answer := queryResponse{Type: typeQueryResponse, HasMore: len(found) > n}
	if answer.HasMore {
		found, answer.NextCursor = found[:n], strconv.FormatInt(seqs[n-1], 10)
	}
	answer.Advertisements = make([]json.RawMessage, len(found))
	for i, v := range found {
		answer.Advertisements[i] = v.data
	}
	return strictjson.Marshal(answer)
}

// answerAnnounce acknowledges with accepted set if the advertisement is new.
func (f *Federation) answerAnnounce(ctx context.Context, body []byte) ([]byte, error) {
	m, err := document.Decode[announce]("announcement", body, maxAdFile)
	if err != nil {
		return nil, err
	}
	if m.Type != typeAnnounce {
		return nil, fault.New(pap.ErrUnexpected, "10.4", "this path takes Announce, not %.80q", m.Type)
	}
	a, err := decodeAdvertisement(m.Advertisement)
	if err != nil {
		return nil, err
	}
	ack := announceAck{Type: typeAnnounceAck}
	if ack.Hash, err = a.Hash(); err != nil {
		return nil, err
	}
	switch ack.Accepted, err = f.takeAnnouncement(ctx, m, a, ack.Hash); {
	case errors.Is(err, pap.ErrUnavailable):
		return nil, err
	case err != nil:
		refusal := pap.ErrorMessage(err)
		ack.Code, ack.Message = refusal.Code, refusal.Text
		f.report(Event{Kind: EventRefused, Err: err})
	case ack.Accepted:
		f.report(Event{Kind: EventAnnounced, Peer: m.Peer})
	}
	return strictjson.Marshal(ack)
}

// takeAnnouncement clears m.Peer unless that member signed m.
func (f *Federation) takeAnnouncement(ctx context.Context, m *announce, a *Advertisement, hash string) (bool, error) {
	err := fault.New(pap.ErrUntrusted, "10.4", "this registry takes announcements from its members and its own operators")
	if m.Peer != "" {
		if err = document.Verify("announcement", m.Peer, m.PeerSignature, announceForm(hash, f.did)); err == nil {
			_, err = f.member(ctx, m.Peer)
		}
	}
	if err != nil {
		if m.Peer = ""; !f.cfg.AllowOpenAnnounce && !slices.Contains(f.cfg.Operators, a.SignedBy) {
			return false, err
		}
	}
	registry := f.cfg.Registry
	v, err := a.verify(registry.cfg.AllowForeignSigner)
	if err != nil {
		return false, err
	}
	return registry.put(ctx, v, false)
}

// answerPeers lists members alone: a registry does not spread URLs on hearsay.
func (f *Federation) answerPeers(r *http.Request) ([]byte, error) {
	members, err := f.members(r.Context())
	if err != nil {
		return nil, err
	}
	answer := peerListResponse{Type: typePeerListResponse, Peers: make([]wirePeer, len(members))}
	for i, p := range members {
		out := &answer.Peers[i]
		out.DID, out.Endpoint, out.Signals.Vouches = p.DID, p.Endpoint, p.Vouches
		if !p.LastSync.IsZero() {
			out.LastSync = &p.LastSync
		}
	}
	return strictjson.Marshal(answer)
}

func (f *Federation) answerIdentity(r *http.Request) (_ []byte, err error) {
	answer := identity{DID: f.did, Endpoint: f.cfg.URL}
	if nonce := r.URL.Query().Get("nonce"); nonce != "" && f.cfg.URL != "" {
		if !canon.IsHash(nonce) {
			return nil, fault.New(pap.ErrMalformed, "", "nonce is 32 bytes in unpadded base64url")
		}
		if answer.Proof, err = document.Sign("registry identity", f.cfg.Signer, identityForm(f.cfg.URL, nonce)); err != nil {
			return nil, err
		}
	}
	return strictjson.Marshal(answer)
}
