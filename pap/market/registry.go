package market

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// maxPage is the most advertisements in one read of a store, or one HTTP answer.
const maxPage = 1000

// RegistryConfig configures a [Registry].
type RegistryConfig struct {
	// Store holds the advertisements. Nil: a new [MemoryStore].
	Store Store
	// Quota bounds them (section 16.5). Zero fields: 100,000 in all, and 100 for
	// each operator.
	Quota Quota
	// Revocations keeps revoked operators' advertisements out, and hides those
	// already in. Nil: nobody is revoked.
	Revocations pap.Revocations
	// AllowForeignSigner accepts advertisements that their provider did not sign.
	// Anyone can then advertise in another's name.
	AllowForeignSigner bool
}

// A Registry holds verified advertisements, and returns them in the order in
// which they came (section 9.6). It is safe for concurrent use.
type Registry struct{ cfg RegistryConfig }

// NewRegistry returns a Registry.
func NewRegistry(cfg RegistryConfig) (*Registry, error) {
	if cfg.Quota.Total < 0 || cfg.Quota.PerOperator < 0 {
		return nil, fault.Config("set each field of RegistryConfig.Quota to a positive value, or to zero for its default")
	}
	cfg.Quota = Quota{Total: cmp.Or(cfg.Quota.Total, 100_000), PerOperator: cmp.Or(cfg.Quota.PerOperator, 100)}
	if cfg.Store == nil {
		cfg.Store = NewMemoryStore()
	}
	return &Registry{cfg}, nil
}

// Register verifies a and adds it. Registering the same content again updates
// its metrics and keeps its place.
func (r *Registry) Register(ctx context.Context, a *Advertisement) error {
	v, err := a.verify(r.cfg.AllowForeignSigner)
	if err == nil {
		_, err = r.put(ctx, v, true)
	}
	return err
}

// A MergeResult counts what became of advertisements from elsewhere.
type MergeResult struct {
	Added      int
	Duplicates int // seen before
	Refused    int // unsigned, forged, malformed, revoked or over the quota
}

func (m *MergeResult) add(other MergeResult) {
	m.Added, m.Duplicates, m.Refused = m.Added+other.Added, m.Duplicates+other.Duplicates, m.Refused+other.Refused
}

// Merge adds the advertisements that verify and were not seen before, and skips
// the rest (section 10.5). It stops only if the store fails or ctx is done.
func (r *Registry) Merge(ctx context.Context, ads []*Advertisement) (MergeResult, error) {
	var result MergeResult
	for _, a := range ads {
		if err := ctx.Err(); err != nil {
			return result, err
		}
		added := false
		v, err := a.verify(r.cfg.AllowForeignSigner)
		if err == nil {
			added, err = r.put(ctx, v, false)
		}
		switch {
		case errors.Is(err, pap.ErrUnavailable):
			return result, err
		case err != nil:
			result.Refused++
		case added:
			result.Added++
		default:
			result.Duplicates++
		}
	}
	return result, nil
}

// Remove takes out the advertisement with a content hash. Peers cannot bring it
// back; Register can.
func (r *Registry) Remove(ctx context.Context, hash string) error {
	found, err := r.cfg.Store.RemoveListing(ctx, hash)
	if err == nil && !found {
		return fault.New(ErrNotFound, "", "no advertisement has the hash %.80q", hash)
	}
	return storeError(err)
}

func (r *Registry) put(ctx context.Context, v *VerifiedAdvertisement, replace bool) (bool, error) {
	if err := r.checkRevoked(ctx, v.ad.SignedBy, v.ad.Provider.DID); err != nil {
		return false, err
	}
	added, err := r.cfg.Store.PutListing(ctx, v.listing(), r.cfg.Quota, replace)
	if errors.Is(err, pap.ErrLimit) {
		return false, fault.New(pap.ErrLimit, "16.5", "the registry holds up to %d advertisements, and %d of one operator", r.cfg.Quota.Total, r.cfg.Quota.PerOperator)
	}
	return added, storeError(err)
}

func (r *Registry) checkRevoked(ctx context.Context, dids ...pap.DID) error {
	if r.cfg.Revocations == nil {
		return nil
	}
	for _, did := range slices.Compact(dids) {
		switch revoked, err := r.cfg.Revocations.Revoked(ctx, did); {
		case err != nil:
			return fault.Wrap(pap.ErrUnavailable, "checking for revocation", err)
		case revoked:
			return fault.New(pap.ErrRevoked, "13.5.5", "%s is revoked", did)
		}
	}
	return nil
}

// A Query asks for the agents that offer an action.
type Query struct {
	// Action is a type such as "schema:ReserveAction". Required.
	Action string
	// Object, if set, must be among an advertisement's object types.
	Object string
	// Limit is the most results. Zero: all.
	Limit int
}

// filter returns q as a Filter, whose Limit may be over maxPage.
func (q Query) filter(satisfiable bool, available []string) (Filter, error) {
	if !vocab.IsTerm(q.Action) || q.Object != "" && !vocab.IsTerm(q.Object) || q.Limit < 0 {
		return Filter{}, fault.New(pap.ErrMalformed, "9.3", "a query needs prefixed types such as schema:SearchAction, and a limit that is not negative")
	}
	return Filter{Action: q.Action, Object: q.Object, Satisfiable: satisfiable, Available: vocab.Set(available), Limit: cmp.Or(q.Limit, math.MaxInt)}, nil
}

// Search returns the advertisements that match q, in insertion order.
func (r *Registry) Search(ctx context.Context, q Query) ([]*VerifiedAdvertisement, error) {
	return r.search(ctx, q, false, nil)
}

// SearchSatisfiable is Search less the agents that require a property that is
// not available (section 9.3). [pap.DisclosureSet.Properties] gives a mandate's.
func (r *Registry) SearchSatisfiable(ctx context.Context, q Query, available []string) ([]*VerifiedAdvertisement, error) {
	return r.search(ctx, q, true, available)
}

func (r *Registry) search(ctx context.Context, q Query, satisfiable bool, available []string) ([]*VerifiedAdvertisement, error) {
	f, err := q.filter(satisfiable, available)
	if err != nil {
		return nil, err
	}
	found, _, err := r.read(ctx, f)
	return found, err
}

// read returns up to f.Limit advertisements, each with its Seq.
func (r *Registry) read(ctx context.Context, f Filter) (found []*VerifiedAdvertisement, seqs []int64, err error) {
	for want := f.Limit; len(found) < want; {
		f.Limit = min(want-len(found), maxPage)
		listings, err := r.cfg.Store.Listings(ctx, f)
		if err != nil {
			return nil, nil, storeError(err)
		}
		for _, l := range listings {
			f.After = l.Seq
			a, err := decodeAdvertisement(l.Data)
			if err != nil {
				return nil, nil, storeError(err)
			}
			if err := r.checkRevoked(ctx, a.SignedBy, a.Provider.DID); errors.Is(err, pap.ErrUnavailable) {
				return nil, nil, err
			} else if err == nil {
				found, seqs = append(found, &VerifiedAdvertisement{ad: a, hash: l.Hash, data: l.Data}), append(seqs, l.Seq)
			}
		}
		if len(listings) < f.Limit {
			break
		}
	}
	return found, seqs, nil
}
