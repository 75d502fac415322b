//go:build unix

package e2e

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

const helperURI = "nl://example.com/helper/1.0.0"

func delegationTo(a agent, uses int) nlp.DelegationRequest {
	return nlp.DelegationRequest{
		Subject: a.AgentURI, SubjectInstanceID: a.InstanceID, TTLSeconds: 120,
		Scope: nlp.DelegationScope{Secrets: []string{"api/TOKEN"}, Actions: []nlp.ActionType{nlp.ActionExec}, MaxUses: uses},
	}
}

// A loan is a delegation of one use from owner to helper.
type loan struct {
	*site
	owner, helper agent
	token         *nlp.DelegationResponse
}

func newLoan(t *testing.T, cfg provider.Config) loan {
	l := loan{site: newSite(t, siteConfig{provider: cfg})}
	l.owner, l.helper = l.enroll(), l.register(helperURI, nlp.ActionExec, nlp.ActionDelegate)
	var err error
	l.token, err = l.https(l.owner.key).Delegate(t.Context(), delegationTo(l.helper, 1))
	require.NoError(t, err)
	return l
}

func onLoan(do func(loan) reply) func(*testing.T) reply {
	return func(t *testing.T) reply { return do(newLoan(t, provider.Config{})) }
}

func (l loan) use(a agent) reply {
	return l.post(a, l.encode(&nlp.ActionRequest{Action: exec(show), DelegationTokenID: l.token.TokenID}))
}

func (l loan) delegate(a agent, request nlp.DelegationRequest) reply {
	return l.request(http.MethodPost, "/nl/v1/delegations", a.key, l.encode(&request))
}

var delegationProvocations = []provocation{
	{"NL-E702", 403, onLoan(func(l loan) reply {
		request := delegationTo(l.helper, 1)
		request.Scope.Secrets = []string{"db/PASSWORD"}
		return l.delegate(l.owner, request)
	})},
	{"NL-E703", 403, func(t *testing.T) reply {
		l := newLoan(t, provider.Config{Limits: provider.Limits{DelegationDepth: 1}})
		request := delegationTo(l.register("nl://example.com/third/1.0.0", nlp.ActionExec), 1)
		request.ParentTokenID, request.TTLSeconds = l.token.TokenID, 30
		return l.delegate(l.helper, request)
	}},
	{"NL-E704", 400, onLoan(func(l loan) reply { return l.use(l.register(helperURI, nlp.ActionExec)) })},
	{"NL-E705", 403, onLoan(func(l loan) reply {
		l.advance(3 * time.Minute)
		return l.use(l.helper)
	})},
	{"NL-E706", 429, onLoan(func(l loan) reply {
		requireOK(l.t, l.use(l.helper))
		return l.use(l.helper)
	})},
	{"NL-E707", 403, onLoan(func(l loan) reply {
		requireOK(l.t, l.request(http.MethodDelete, "/nl/v1/delegations/"+l.token.TokenID, l.owner.key, nil))
		return l.use(l.helper)
	})},
}

func TestRevokingTheIssuerStopsADelegatesAction(t *testing.T) {
	l := newLoan(t, provider.Config{})
	helper := l.socket(l.helper.key)
	ended := l.start(func(ctx context.Context, a nlp.Action) (*nlp.ActionResponse, error) {
		return helper.ExecuteDelegated(ctx, *l.token, a)
	})
	response, err := l.https(adminKey).Revoke(t.Context(), nlp.RevocationRequest{InstanceID: l.owner.InstanceID, Reason: "compromised"})
	require.NoError(t, err)
	require.Equal(t, 1, response.Local.DelegationTokensRevoked)
	require.Equal(t, 1, response.Local.InflightActionsCancelled)
	require.ErrorIs(t, <-ended, nlp.ErrDelegationRevoked)
}
