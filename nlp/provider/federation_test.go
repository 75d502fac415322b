package provider_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func terms(changes ...func(*provider.Agreement)) provider.Agreement {
	a := provider.Agreement{
		A: provider.Party{Domain: "a.example", Key: keyOf("a.example").Public()}, B: provider.Party{Domain: "b.example", Key: keyOf("b.example").Public()},
		ActionTypes: []nlp.ActionType{nlp.ActionSDKProxy}, MinTrustLevel: nlp.TrustOrganization, Until: time.Now().Add(time.Hour),
	}
	for _, change := range changes {
		change(&a)
	}
	return a
}

func signed(t testing.TB, a provider.Agreement, by ...string) []byte {
	document, err := a.Document()
	require.NoError(t, err)
	for _, name := range by {
		document, err = provider.SignAgreement(document, keyOf(name))
		require.NoError(t, err)
	}
	return document
}

// A line is a transport to the partner that a test can cut or listen on.
type line struct {
	nlp.Transport
	mu   sync.Mutex
	down bool
	// edit, if set, changes each reply.
	edit     func(nlp.Payload)
	sent     []nlp.Payload
	at       []time.Time
	received string
}

func (l *line) RoundTrip(ctx context.Context, m *nlp.Message) (*nlp.Message, error) {
	l.mu.Lock()
	l.sent, l.at = append(l.sent, m.Payload), append(l.at, time.Now())
	down := l.down
	l.mu.Unlock()
	if down {
		return nil, &net.OpError{Op: "dial", Err: errors.New("refused")}
	}
	reply, err := l.Transport.RoundTrip(ctx, m)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		if l.edit != nil {
			l.edit(reply.Payload)
		}
		data, _ := reply.Encode()
		l.received += string(data)
	}
	return reply, err
}

func (l *line) cut(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = down
}

const theirs, theirValue = "@b.example/api/KEY", "value-that-stays-at-b"

// federate returns a.example and b.example, where bot agents of the first may use api/KEY.
func federate(t *testing.T, changes ...func(*provider.Agreement)) (a, b *world, l *line) {
	document := signed(t, terms(changes...), "a.example", "b.example")
	as := func(domain string, to nlp.Transport) func(*provider.Config) {
		return func(c *provider.Config) {
			c.Domain, c.Signer, c.Partners = domain, keyOf(domain), []provider.Partner{{Agreement: document, Transport: to}}
		}
	}
	b = newWorld(t, as("b.example", nil))
	b.add("api/KEY", theirValue)
	require.NoError(t, errOf(b.admin.AddGrant(ctx, provider.Grant{
		AgentURI: botURI, Partner: "a.example", Permissions: []provider.Permission{b.permission(provider.Conditions{}, "api/KEY")},
	})))
	l = &line{Transport: nlp.Pipe(b.server, nlp.Peer{Partner: "a.example"})}
	return newWorld(t, as("a.example", l)), b, l
}

func TestFederatedAction(t *testing.T) {
	a, b, l := federate(t)
	bot := a.enroll(botURI, "@b.example/**", "api/*")
	bot.gets(use(theirs), theirValue)
	require.JSONEq(t, `"a.example/`+bot.id+`"`, string(bot.ok(sdk("who", theirs)).Result.Data))
	r := bot.ok(sdk("leak", theirs))
	require.JSONEq(t, `{"key":"[NL-REDACTED:api/KEY]"}`, string(r.Result.Data))
	require.True(t, r.Redacted)
	require.Zero(t, a.calls.Load())
	here, there := a.last("sdk_proxy"), b.last("sdk_proxy")
	for _, field := range []string{"federation_correlation_id", "federation_agreement_id", "result_hash"} {
		require.NotEmpty(t, meta(here, field))
		require.Equal(t, meta(here, field), meta(there, field), field)
	}
	require.Equal(t, []string{"b.example", "a.example"}, []string{meta(here, "federation_partner"), meta(there, "federation_partner")})
	require.ErrorIs(t, errOf(bot.Execute(ctx, sdk("fail", theirs))), nlp.ErrCommandFailed)
	require.NotContains(t, l.received, theirValue)

	// Each side's grant is needed, and a grant to a local agent serves no partner.
	b.enroll(helperURI, "*")
	require.NoError(t, errOf(b.admin.AddGrant(ctx, provider.Grant{AgentURI: botURI, Permissions: []provider.Permission{b.permission(provider.Conditions{}, "*")}})))
	bot.refused(use("@b.example/api/TOKEN"), nlp.ErrNoGrant)
	sent := len(l.sent)
	a.enroll(botURI, "@b.example/**").refused(sh("true"), nlp.ErrNoGrant)
	a.enroll(botURI, "api/*").refused(use(theirs), nlp.ErrNoGrant)
	bot.refused(sh("true {{nl:"+theirs+"}}"), nlp.ErrFederationNotAllowed)
	bot.refused(nlp.Action{Type: nlp.ActionTemplate, TemplateContent: "{{nl:TOKEN}}{{nl:" + theirs + "}}"}, nlp.ErrFederationNotAllowed)
	bot.refused(handOver(bot, scope(1, theirs), use(theirs)), nlp.ErrDelegationDepth)
	b.enroll(botURI, "*").refused(use("@a.example/api/TOKEN"), nlp.ErrPartnerUnavailable)
	a.advance(time.Hour)
	bot.refused(use(theirs), nlp.ErrAgreementExpired)
	require.Len(t, l.sent, sent)
}

func TestFederationTerms(t *testing.T) {
	a, _, _ := federate(t, func(a *provider.Agreement) { a.MinTrustLevel = "" })
	a.enroll(botURI, "*").refused(use(theirs), nlp.ErrTrustLevel)

	a, _, _ = federate(t, func(a *provider.Agreement) { a.From = a.Until.Add(-time.Minute) })
	a.enroll(botURI, "*").refused(use(theirs), nlp.ErrAgreementExpired)

	a, _, _ = federate(t, func(a *provider.Agreement) { a.DelegationDepth, a.TokenLifetime = 1, time.Minute })
	bot, helper, brief := a.enroll(botURI, "*"), a.enroll(helperURI, "*"), scope(1, theirs)
	bot.refused(handOver(helper, brief, use(theirs)), nlp.ErrFederationNotAllowed)
	brief.TTLSeconds = 60
	bot.gets(handOver(helper, brief, use(theirs)), theirValue)
	helper.refused(handOver(bot, brief, use(theirs)), nlp.ErrNoGrant) // it borrows nothing from bot
}

func TestAPartnersReplyIsNotTrusted(t *testing.T) {
	a, _, l := federate(t)
	bot := a.register(botURI)
	bot.grant(a.permission(provider.Conditions{MaxUses: new(4)}, "*"))
	l.cut(true)
	bot.refused(use(theirs), nlp.ErrPartnerUnavailable) // and takes no use
	l.cut(false)

	edit := func(f func(*nlp.FederatedResponse)) { l.edit = func(p nlp.Payload) { f(p.(*nlp.FederatedResponse)) } }
	edit(func(r *nlp.FederatedResponse) {
		r.Result = &nlp.ActionResult{Stdout: tokenText, Stderr: hex.EncodeToString([]byte(tokenText)), Data: json.RawMessage(`["` + tokenText + `"]`)}
	})
	r := bot.ok(use(theirs))
	require.Equal(t, 3, r.RedactedCount)
	require.NotContains(t, jsonOf(t, r), tokenText)

	edit(func(r *nlp.FederatedResponse) {
		r.Status, r.Error = nlp.StatusError, (&nlp.Error{Code: nlp.ErrTimeout, Detail: tokenText, Resolution: tokenText}).With("retry_after_seconds", 1)
	})
	e := bot.refusal(use(theirs), nlp.ErrTimeout)
	require.NotContains(t, jsonOf(t, e), tokenText)
	require.Zero(t, e.RetryAfter())

	edit(func(r *nlp.FederatedResponse) { r.Status = nlp.StatusDryRunOK })
	bot.refused(use(theirs), nlp.ErrPartnerUnavailable)
	edit(func(r *nlp.FederatedResponse) { r.FederationCorrelationID = "another" })
	bot.refused(use(theirs), nlp.ErrPartnerUnavailable)
	bot.refused(use(theirs), nlp.ErrLimitExceeded)
}

func TestAPartnersRefusalCostsWhatItShould(t *testing.T) {
	a, b, l := federate(t)
	bot := a.register(botURI)
	bot.grant(a.permission(provider.Conditions{MaxUses: new(1)}, "*"))
	l.edit = func(p nlp.Payload) {
		r := p.(*nlp.FederatedResponse)
		r.Status, r.Result, r.SecretsUsed, r.Error = nlp.StatusDenied, nil, nil, &nlp.Error{Code: nlp.ErrDelegationInvalid}
	}
	bot.refused(use(theirs), nlp.ErrDelegationInvalid)
	threat, err := a.admin.Threat(ctx, bot.id)
	require.NoError(t, err)
	require.Zero(t, threat.Score, "a partner's word scores none of our agents")

	// An action that the partner stopped halfway has had its use.
	l.edit = nil
	running := b.start(func() (*nlp.ActionResponse, error) { return bot.Execute(ctx, sdk("wait", theirs)) })
	require.NoError(t, errOf(b.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: "a.example/" + bot.id})))
	require.ErrorIs(t, <-running, nlp.ErrAgentRevoked)
	bot.refused(use(theirs), nlp.ErrLimitExceeded)
}

func signature(t *testing.T, p nlp.Payload, by string) *nlp.AlgorithmValue {
	data, err := nlp.SigningInput(p)
	require.NoError(t, err)
	return &nlp.AlgorithmValue{Algorithm: "EdDSA", Value: base64.StdEncoding.EncodeToString(ed25519.Sign(keyOf(by).(ed25519.PrivateKey), data))}
}

func TestAPartnersRequestIsChecked(t *testing.T) {
	a, b, l := federate(t)
	a.enroll(botURI, "*").ok(use(theirs))
	original := *l.sent[0].(*nlp.FederatedAction)
	direct := b.client(nlp.Peer{Partner: "a.example"})
	type r = nlp.FederatedAction
	send := func(change func(*r), signer string) error {
		request := original
		request.FederationCorrelationID = rand.Text()
		change(&request)
		if signer != "" {
			request.Signature = signature(t, &request, signer)
		}
		reply, err := direct.Do(ctx, &request)
		if err != nil {
			return err
		}
		return reply.(*nlp.FederatedResponse).Err()
	}
	same := func(*r) {}
	require.ErrorIs(t, send(same, ""), nlp.ErrInvalidAgent)
	require.ErrorIs(t, send(same, "b.example"), nlp.ErrInvalidAgent)
	for name, c := range map[string]struct {
		change func(*r)
		want   nlp.Code
	}{
		"replayed":          {func(r *r) { *r = original }, nlp.ErrReplay},
		"for another":       {func(r *r) { r.Target = "c.example" }, nlp.ErrUnknownTrustDomain},
		"another agreement": {func(r *r) { r.AgreementID = "old" }, nlp.ErrAgreementExpired},
		"stale":             {func(r *r) { r.IssuedAt = b.in(-6 * time.Minute) }, nlp.ErrTimestamp},
		"low trust":         {func(r *r) { r.TrustLevel = nlp.TrustSelf }, nlp.ErrTrustLevel},
		"made-up trust":     {func(r *r) { r.TrustLevel = "L9" }, nlp.ErrMalformed},
		"another type":      {func(r *r) { r.Action = sh("true") }, nlp.ErrFederationNotAllowed},
		"passed on":         {func(r *r) { r.Action = use("@a.example/api/TOKEN") }, nlp.ErrFederationNotAllowed},
		"another agent":     {func(r *r) { r.Agent.AgentURI = helperURI }, nlp.ErrNoGrant},
	} {
		require.ErrorIs(t, send(c.change, "a.example"), c.want, name)
	}
	require.EqualValues(t, 1, b.calls.Load())
	require.NoError(t, send(same, "a.example"))
	require.ErrorIs(t, errOf(b.client(nlp.Peer{Partner: "c.example"}).Do(ctx, &original)), nlp.ErrUnknownTrustDomain)

	// A partner revokes its own agents, and none of ours.
	local := b.enroll(botURI, "*")
	revoke := func(r nlp.RevocationRequest, signer string) error {
		r.RevocationID = "r1"
		request := &nlp.FederationRevocation{Origin: "a.example", Target: "b.example", RevocationRequest: r}
		request.Signature = signature(t, request, signer)
		return errOf(direct.Do(ctx, request))
	}
	require.ErrorIs(t, revoke(nlp.RevocationRequest{AgentURI: botURI}, "b.example"), nlp.ErrInvalidAgent)
	require.ErrorIs(t, revoke(nlp.RevocationRequest{GrantID: "g"}, "a.example"), nlp.ErrForbidden)
	require.NoError(t, revoke(nlp.RevocationRequest{InstanceID: local.id}, "a.example"))
	require.NoError(t, send(same, "a.example"))
	require.NoError(t, revoke(nlp.RevocationRequest{AgentURI: botURI}, "a.example"))
	require.ErrorIs(t, send(same, "a.example"), nlp.ErrAgentRevoked)
	local.ok(use("TOKEN"))
}

func TestRevocationReachesThePartner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, l := federate(t)
		first, second, barred := a.enroll(botURI, "*"), a.enroll(botURI, "*"), a.enroll(botURI, "*")
		running := b.start(func() (*nlp.ActionResponse, error) { return barred.Execute(ctx, sdk("wait", theirs)) })
		require.NoError(t, errOf(b.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: "a.example/" + barred.id})))
		require.ErrorIs(t, <-running, nlp.ErrAgentRevoked)
		barred.refused(use(theirs), nlp.ErrAgentRevoked)

		r, err := a.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: first.id, Scope: "global", Reason: "our own business"})
		require.NoError(t, err)
		require.Equal(t, []nlp.PartnerResult{{Partner: "b.example", Status: "completed", AcknowledgedAt: a.in(0)}}, r.Federation)
		e := b.last("update")
		require.Equal(t, []string{"agent:a.example/" + first.id, r.RevocationID, "administrative"}, []string{e.Target, e.CorrelationID, meta(e, "reason")})
		second.ok(use(theirs))

		l.cut(true)
		began, before := time.Now(), len(l.at)
		r, err = a.admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: second.id, Scope: "federated", PropagateTo: []string{"b.example"}})
		require.NoError(t, err)
		require.Equal(t, "partial", r.Status)
		second.refused(use("TOKEN"), nlp.ErrAgentRevoked)
		time.Sleep(30 * time.Second)
		require.Empty(t, a.eventsOf(provider.EventUndelivered))
		time.Sleep(10 * time.Second)
		require.Len(t, a.eventsOf(provider.EventUndelivered), 1)
		l.cut(false)
		time.Sleep(10 * time.Minute)
		require.NoError(t, a.p.Close())
		var seconds []float64
		for _, at := range l.at[before:] {
			seconds = append(seconds, at.Sub(began).Seconds())
		}
		require.Equal(t, []float64{0, 1, 3, 7, 15, 31, 63}, seconds)
		require.Equal(t, "agent:a.example/"+second.id, b.last("update").Target)
	})
}
