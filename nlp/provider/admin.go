package provider

import (
	"context"

	"github.com/agentproto/agentproto/nlp"
)

// An Admin administers a [Provider] in one person's name. It is safe for
// concurrent use.
//
// What gives access is audited first, and is not done if that fails. What takes
// access away is done first, so it works while the audit log does not; the
// error then matches [nlp.ErrAuditWrite] or [nlp.ErrAuditIntegrity].
type Admin struct {
	p     *Provider
	name  string
	actor actor
}

// Admin returns the provider's local administration interface. The audit log
// attributes what it does to name, such as alice@example.com.
func (p *Provider) Admin(name string) *Admin {
	return &Admin{p, name, actor{uri: "nl://" + p.cfg.Domain + "/human/0.0.0", delegatedBy: "human:" + name, session: "admin"}}
}

// do runs one administrative operation.
func (a *Admin) do(ctx context.Context, f func(context.Context) error) error {
	if !isIdentifier(a.name) {
		return configError("an administrator's name must be %s", identifierRule)
	}
	ctx, leave, err := a.p.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	return f(ctx)
}

// administer is [Admin.do] for an operation with a result.
func administer[T any](ctx context.Context, a *Admin, f func(context.Context) (T, error)) (result T, err error) {
	err = a.do(ctx, func(ctx context.Context) (err error) {
		result, err = f(ctx)
		return err
	})
	return result, err
}

// Enroll registers an agent that may use the secrets that match patterns in any
// type of action, for [Limits.AgentLifetime]. It is short for [Admin.Register]
// and [Admin.AddGrant]. The pattern "*" is every secret.
func (a *Admin) Enroll(ctx context.Context, agentURI string, patterns ...string) (*nlp.AgentRegisterAck, error) {
	lifetime := a.p.cfg.Limits.AgentLifetime
	grant := Grant{AgentURI: agentURI, Permissions: []Permission{{
		ActionTypes: []nlp.ActionType{AnyAction},
		Secrets:     patterns,
		Conditions:  Conditions{ValidUntil: nlp.NewTime(a.p.now().Add(lifetime))},
	}}}
	if err := grant.validate(); err != nil {
		return nil, err
	}
	return administer(ctx, a, func(ctx context.Context) (*nlp.AgentRegisterAck, error) {
		ack, err := a.register(ctx, nlp.AgentRegister{AgentURI: agentURI, AgentType: "coding_assistant", Capabilities: actionTypes}, lifetime)
		if err != nil {
			return nil, err
		}
		grant.InstanceID = ack.Identity.InstanceID
		if _, err := a.AddGrant(ctx, grant); err != nil {
			return nil, err
		}
		return ack, nil
	})
}
