package market

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// fanOut is how many peers one call talks to at a time.
const fanOut = 8

// Announce registers a, and passes it to every member. If a member fails, the
// others still get it, and the error names each that did not.
func (f *Federation) Announce(ctx context.Context, a *Advertisement) error {
	registry := f.cfg.Registry
	v, err := a.verify(registry.cfg.AllowForeignSigner)
	if err != nil {
		return err
	}
	if _, err := registry.put(ctx, v, true); err != nil {
		return err
	}
	return f.eachMember(ctx, func(ctx context.Context, p Peer) error {
		signature, err := document.Sign("announcement", f.cfg.Signer, announceForm(v.hash, p.DID))
		if err == nil {
			_, err = f.client(p).announce(ctx, announce{Advertisement: v.data, Peer: f.did, PeerSignature: signature})
		}
		return err
	})
}

// Sync merges what every member holds for some actions; the draft has no query
// for all of them. If a member fails, the others are still read, and the error
// names each that was not.
func (f *Federation) Sync(ctx context.Context, actions ...string) (MergeResult, error) {
	var total MergeResult
	if len(actions) == 0 {
		return total, fault.Config("name at least one action to sync")
	}
	for _, action := range actions {
		if _, err := (Query{Action: action}).filter(false, nil); err != nil {
			return total, err
		}
	}
	var mu sync.Mutex
	err := f.eachMember(ctx, func(ctx context.Context, p Peer) error {
		result, err := f.pull(ctx, p, actions)
		mu.Lock()
		defer mu.Unlock()
		total.add(result)
		return err
	})
	return total, err
}

func (f *Federation) pull(ctx context.Context, p Peer, actions []string) (total MergeResult, _ error) {
	if !f.syncs.Allow(p.DID, f.cfg.Now()).Allowed {
		return total, fault.New(pap.ErrBusy, "16.5", "over %d syncs a minute", f.cfg.Limits.SyncsPerMinute)
	}
	for _, action := range actions {
		var mergeErr error
		err := f.client(p).pages(ctx, Query{Action: action}, func(ads []*Advertisement) bool {
			var result MergeResult
			result, mergeErr = f.cfg.Registry.Merge(ctx, ads)
			total.add(result)
			return mergeErr == nil
		})
		if err := cmp.Or(err, mergeErr); err != nil {
			return total, err
		}
	}
	if err := f.cfg.Store.MarkSynced(ctx, p.DID, f.stamp()); err != nil {
		return total, storeError(err)
	}
	f.report(Event{Kind: EventSynced, Peer: p.DID})
	return total, nil
}

func (f *Federation) eachMember(ctx context.Context, do func(context.Context, Peer) error) error {
	members, err := f.members(ctx)
	if err != nil {
		return err
	}
	return errors.Join(f.each(ctx, members, func(ctx context.Context, i int) error { return do(ctx, members[i]) })...)
}

// each runs do for every peer, and reports and returns the failures.
func (f *Federation) each(ctx context.Context, peers []Peer, do func(ctx context.Context, i int) error) []error {
	errs, slots := make([]error, len(peers)), make(chan struct{}, fanOut)
	var running sync.WaitGroup
	for i, p := range peers {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			ctx, cancel := context.WithTimeout(ctx, f.cfg.Limits.PeerTimeout)
			defer cancel()
			if err := do(ctx, i); err != nil {
				errs[i] = fmt.Errorf("market: peer %s: %w", p.DID, err)
				f.report(Event{Kind: EventRefused, Peer: p.DID, Err: err})
			}
		})
	}
	running.Wait()
	f.filtered.CloseIdleConnections()
	return errs
}
