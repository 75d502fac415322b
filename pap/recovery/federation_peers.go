package recovery

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

const (
	// pageSize is the most revocations in one answer.
	pageSize = 32
	// maxPages bounds one sync with one peer. The next goes on from there.
	maxPages = 64
)

type page struct {
	Revocations []entry `json:"revocations"`
}

type entry struct {
	Position   int64           `json:"position"`
	Revocation json.RawMessage `json:"revocation"`
}

// A cursor is the last entry that was read from a peer.
type cursor struct {
	position int64
	hash     string
}

func (e entry) cursor() cursor { return cursor{e.Position, canon.Hash(e.Revocation)} }

// Sync fetches the revocations that this node missed, up to about 2,000 a peer.
// Call it at start and then periodically. A record that does not hold is
// reported to OnEvent and skipped. The error names the peers that failed, or
// that have a record which could not be stored; a later Sync tries that again.
func (f *Federation) Sync(ctx context.Context) error {
	if err := f.checkOpen(); err != nil {
		return err
	}
	return fault.Wrap(pap.ErrTransport, "syncing revocations", f.eachPeer(func(p *peer) error {
		select {
		case p.syncing <- struct{}{}:
			defer func() { <-p.syncing }()
		case <-ctx.Done():
			return ctx.Err()
		}
		return f.syncPeer(ctx, p)
	}))
}

// syncPeer reads on past an entry that it cannot apply yet, which must not hide
// the later ones. Once at the end, it goes back there for the next time.
func (f *Federation) syncPeer(ctx context.Context, p *peer) error {
	var postponed error
	for range maxPages {
		entries, more, err := f.nextPage(ctx, p)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if e.Position <= p.last.position {
				return fault.New(pap.ErrMalformed, "", "the revocations are out of order")
			}
			if err := f.takeRevocation(ctx, e.Revocation, p); errors.Is(err, pap.ErrUnavailable) || errors.Is(err, pap.ErrNotYet) {
				postponed, p.retry = cmp.Or(postponed, err), cmp.Or(p.retry, new(p.last))
			} else if err != nil {
				f.gate.Report(err)
			}
			p.last = e.cursor()
		}
		if !more {
			if p.retry != nil {
				p.last, p.retry = *p.retry, nil
			}
			break
		}
	}
	return postponed
}

// nextPage reads the last entry again with what follows it. If that entry has
// changed, the peer has lost its store, and the sync starts over.
func (f *Federation) nextPage(ctx context.Context, p *peer) (entries []entry, more bool, err error) {
	const limit = (pageSize + 1) * MaxSize
	after := strconv.FormatInt(max(p.last.position-1, 0), 10)
	body, err := f.call(ctx, http.MethodGet, p.url+routeRevocations+"?after="+after, nil, limit)
	if err != nil {
		return nil, false, err
	}
	got, err := document.Decode[page]("page of revocations", body, limit)
	if err != nil {
		return nil, false, err
	}
	entries, more = got.Revocations, len(got.Revocations) == pageSize
	switch {
	case len(entries) > pageSize:
		return nil, false, fault.New(pap.ErrLimit, "", "a page has more than %d revocations", pageSize)
	case p.last.position == 0:
		return entries, more, nil
	case len(entries) == 0 || entries[0].cursor() != p.last:
		p.last, p.retry = cursor{}, nil
		return nil, true, nil
	}
	return entries[1:], more, nil
}

func (f *Federation) broadcast(ctx context.Context, route string, record json.Marshaler) error {
	body, err := record.MarshalJSON()
	if err != nil {
		return err
	}
	return fault.Wrap(ErrBroadcast, "recorded here, but not at every peer", f.eachPeer(func(p *peer) error {
		_, err := f.call(ctx, http.MethodPost, p.url+route, body, MaxSize)
		return err
	}))
}

// spread queues a record for every peer but its source, and waits for none.
func (f *Federation) spread(route string, record json.Marshaler, source *peer) error {
	body, err := record.MarshalJSON()
	if err != nil {
		return err
	}
	for _, p := range f.peers {
		if p == source {
			continue
		}
		select {
		case p.queue <- news{route, body}:
		default:
			f.gate.Report(fault.New(ErrBroadcast, "13.5.5", "%d records already wait for %s", maxQueued, p.url))
		}
	}
	return nil
}

func (f *Federation) forward(p *peer) {
	for {
		select {
		case n := <-p.queue:
			if _, err := f.call(f.ctx, http.MethodPost, p.url+n.route, n.body, MaxSize); err != nil && f.ctx.Err() == nil {
				f.gate.Report(fault.Wrap(ErrBroadcast, p.url, err))
			}
		case <-f.ctx.Done():
			return
		}
	}
}

// eachPeer runs do for all peers at once, and joins their errors.
func (f *Federation) eachPeer(do func(*peer) error) error {
	errs := make([]error, len(f.peers))
	var running sync.WaitGroup
	for i, p := range f.peers {
		running.Go(func() {
			if err := do(p); err != nil {
				errs[i] = fmt.Errorf("%s: %w", p.url, err)
			}
		})
	}
	running.Wait()
	return errors.Join(errs...)
}

func (f *Federation) call(ctx context.Context, method, target string, body []byte, limit int) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, f.gate.Timeout)
	defer cancel()
	defer context.AfterFunc(f.ctx, cancel)()
	mediaType := ""
	if body != nil {
		mediaType = web.JSON
	}
	resp, err := web.Do(ctx, f.client, method, target, mediaType, body, limit)
	if err != nil {
		return nil, err
	}
	if resp.Status != http.StatusOK {
		return nil, resp.Unexpected("the peer")
	}
	return resp.Body, nil
}
