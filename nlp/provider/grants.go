package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

func grantTarget(id string) string { return "grant:" + id }

// AddGrant stores a grant, and returns it as stored. An ID that is taken is
// [ErrConflict]. A grant is never changed: revoke it, and add another.
func (a *Admin) AddGrant(ctx context.Context, grant Grant) (Grant, error) {
	return administer(ctx, a, func(ctx context.Context) (Grant, error) {
		p, now := a.p, a.p.now()
		if err := p.checkGrant(ctx, &grant); err != nil {
			return Grant{}, err
		}
		g, err := deepCopy(grant)
		if err != nil {
			return Grant{}, err
		}
		g.ID, g.Version, g.OrganizationID = cmp.Or(g.ID, "grant_"+uuid.NewString()), nlp.Version, p.cfg.Organization
		if g.GrantedBy.Identifier == "" {
			g.GrantedBy.Type, g.GrantedBy.Identifier = "human", a.name
		}
		g.GrantedBy.GrantedAt = now
		for i := range g.Permissions {
			if c := &g.Permissions[i].Conditions; c.ValidFrom.IsZero() && !now.After(c.ValidUntil.Time) {
				c.ValidFrom = now
			}
		}
		permissions, err := strictjson.Marshal(g.Permissions)
		if err != nil {
			return Grant{}, err
		}
		entry := record{actor: a.actor, action: "create", target: grantTarget(g.ID), grantID: g.ID, detail: string(permissions), meta: metadata{
			"agent_uri": text(g.AgentURI), "granted_instance_id": text(g.InstanceID), "federation_partner": text(g.Partner),
		}}
		if err := p.recordThen(ctx, entry, func() error { return p.store.AddGrant(ctx, g) }); err != nil {
			return Grant{}, err
		}
		return deepCopy(g)
	})
}

// checkGrant refuses a grant that could never apply.
func (p *Provider) checkGrant(ctx context.Context, g *Grant) error {
	if err := g.validate(); err != nil {
		return err
	}
	switch {
	case g.Revoked:
		return nlp.Errorf(nlp.ErrMalformed, "grant: it is marked as revoked")
	case g.OrganizationID != "" && g.OrganizationID != p.cfg.Organization:
		return nlp.Errorf(nlp.ErrMalformed, "grant: organization_id must be %s", p.cfg.Organization)
	case g.Partner != "" && p.partners[g.Partner] == nil:
		return errNoPartner(g.Partner)
	case g.Partner == "" && g.InstanceID != "":
		agent, err := p.agent(ctx, g.InstanceID)
		if err != nil {
			return err
		}
		if agent.Identity.AgentURI != g.AgentURI {
			return nlp.Errorf(nlp.ErrMalformed, "grant: instance_id is an instance of %s", agent.Identity.AgentURI)
		}
	}
	if g.ID == "" {
		return nil
	}
	_, err := p.store.Grant(ctx, g.ID)
	if err == nil {
		return fmt.Errorf("%w: there is a grant %s already", ErrConflict, g.ID)
	}
	return storeError(ignore(err, ErrNotFound))
}

func (p *Provider) grant(ctx context.Context, id string) (g Grant, err error) {
	if err = ErrNotFound; isIdentifier(id) {
		g, err = p.store.Grant(ctx, id)
	}
	if errors.Is(err, ErrNotFound) {
		return g, (&nlp.Error{Code: nlp.ErrInvalidAgent, Detail: "no such grant", Err: ErrNotFound}).With("reason", "not_found")
	}
	return g, storeError(err)
}

// Grants returns the grants that have not been revoked, oldest first: those of
// agentURI, or all if it is empty. [Admin.Revoke] revokes one.
func (a *Admin) Grants(ctx context.Context, agentURI string) ([]Grant, error) {
	return administer(ctx, a, func(ctx context.Context) ([]Grant, error) {
		grants, err := a.p.grants(ctx, agentURI)
		for i := 0; i < len(grants) && err == nil; i++ {
			grants[i], err = deepCopy(grants[i])
		}
		if err != nil {
			return nil, err
		}
		return grants, nil
	})
}

// grants orders what the store returns, so that all replicas choose alike.
func (p *Provider) grants(ctx context.Context, agentURI string) ([]Grant, error) {
	grants, err := p.store.Grants(ctx, agentURI)
	return slices.SortedFunc(slices.Values(grants), func(a, b Grant) int {
		return cmp.Or(a.GrantedBy.GrantedAt.Compare(b.GrantedBy.GrantedAt.Time), cmp.Compare(a.ID, b.ID))
	}), storeError(err)
}
