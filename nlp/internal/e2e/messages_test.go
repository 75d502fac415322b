//go:build unix

package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

// An envelope is §3.3, read and written with the standard library.
type envelope struct {
	Version   string          `json:"nl_version,omitempty"`
	Type      string          `json:"message_type,omitempty"`
	ID        string          `json:"message_id,omitempty"`
	Timestamp string          `json:"timestamp,omitempty"`
	Payload   json.RawMessage `json:"payload,omitempty"`
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

func newEnvelope(id, template string) envelope {
	return envelope{"1.0", "action_request", id, stamp(time.Now()), fmt.Appendf(nil, `{"action":{"type":"exec","template":%q}}`, template)}
}

func (e envelope) bytes() []byte {
	data, _ := json.Marshal(e)
	return data
}

func open(t *testing.T, data []byte) (e envelope) {
	t.Helper()
	require.NoError(t, json.Unmarshal(data, &e))
	return e
}

func messagesAreJSON(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	pretty, err := json.MarshalIndent(newEnvelope("m1", `printf '\377'`), "", "\t")
	require.NoError(t, err)
	r := s.post(a, pretty)
	requireOK(t, r)
	require.Contains(t, string(r.body), `"stdout":"/w==","stderr":"","exit_code":0,"encoding":"base64"`)

	good := newEnvelope("m2", "true").bytes()
	for _, bad := range [][]byte{append([]byte("\ufeff"), good...), bytes.Replace(good, []byte("true"), []byte("\xff"), 1), append(good, good...)} {
		requireError(t, s.post(a, bad), 400, "NL-E800")
	}
}

func envelopeIsRequired(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	r := s.post(a, newEnvelope("m1", "true").bytes())
	require.Equal(t, []string{"message_id", "message_type", "nl_version", "payload", "timestamp"}, members(t, r.body))
	require.Contains(t, string(open(t, r.body).Payload), `"correlation_id":"m1"`)
	for _, drop := range []func(*envelope){
		func(e *envelope) { e.Version = "" }, func(e *envelope) { e.Type = "" }, func(e *envelope) { e.ID = "" },
		func(e *envelope) { e.Timestamp = "" }, func(e *envelope) { e.Payload = nil },
	} {
		e := newEnvelope("m2", "true")
		drop(&e)
		requireError(t, s.post(a, e.bytes()), 400, "NL-E800")
	}
}

// everyMessageTypeIsServed takes an agent from registration to revocation on
// each transport. Federation's four types are in the tests of two providers.
func everyMessageTypeIsServed(t *testing.T) {
	for name, connect := range transports {
		t.Run(name, func(t *testing.T) {
			s, ctx := newSite(t, siteConfig{}), t.Context()
			admin, owner := connect(s, adminKey), connect(s, s.enroll().key)
			d, err := owner.Discover(ctx)
			require.NoError(t, err)
			require.True(t, d.Capabilities.SupportsDelegation)

			a := s.adopt(admin.Register(ctx, nlp.AgentRegister{
				AgentURI: helperURI, OrganizationID: "local", AgentType: "ci_cd_pipeline", Capabilities: []nlp.ActionType{nlp.ActionExec},
			}))
			helper := connect(s, a.key)
			self, err := helper.Agent(ctx, "")
			require.NoError(t, err)
			require.Equal(t, nlp.LifecycleActive, self.Lifecycle)
			_, err = helper.Execute(ctx, exec(show))
			require.ErrorIs(t, err, nlp.ErrNoGrant)

			delegation, err := owner.Delegate(ctx, delegationTo(a, 5))
			require.NoError(t, err)
			response, err := helper.ExecuteDelegated(ctx, *delegation, exec(show))
			require.NoError(t, err)
			require.Equal(t, shown, response.Result.Stdout)
			_, err = owner.RevokeDelegation(ctx, nlp.DelegationRevoke{TokenID: delegation.TokenID})
			require.NoError(t, err)
			_, err = helper.ExecuteDelegated(ctx, *delegation, exec(show))
			require.ErrorIs(t, err, nlp.ErrDelegationRevoked)

			page, err := admin.QueryAudit(ctx, nlp.AuditQuery{AgentURI: helperURI, Target: "api/TOKEN", Result: "success"})
			require.NoError(t, err)
			require.True(t, slices.ContainsFunc(page.Results, func(e nlp.AuditEntry) bool { return e.EntryID == response.AuditRef }))

			revocation, err := admin.Revoke(ctx, nlp.RevocationRequest{InstanceID: a.InstanceID, Reason: "decommissioned"})
			require.NoError(t, err)
			require.True(t, revocation.Local.AIDRevoked)
			_, err = helper.Agent(ctx, "")
			require.ErrorIs(t, err, nlp.ErrAgentRevoked)
		})
	}
}

func messageIDsAreUsedOnce(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	message := newEnvelope("m1", "printf x >>ran").bytes()
	first := s.post(a, message)
	requireOK(t, first)
	s.advance(4*time.Minute + 30*time.Second)
	require.Equal(t, string(first.body), string(s.post(a, message).body))
	requireError(t, s.post(s.enroll(), message), 409, "NL-E802")
	require.Equal(t, "x", s.file("ran"))

	const uuid4 = `^msg_[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`
	require.Regexp(t, uuid4, open(t, first.body).ID)
	require.NotEqual(t, open(t, first.body).ID, open(t, s.run(a, "true").body).ID)
}

func timestampsConform(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	require.Regexp(t, `^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$`, open(t, s.run(a, "true").body).Timestamp)
	now := time.Now()
	for timestamp, want := range map[string]string{
		stamp(now.Add(4 * time.Minute)): "", stamp(now.Add(-4 * time.Minute)): "",
		stamp(now.Add(6 * time.Minute)): "NL-E805", stamp(now.Add(-6 * time.Minute)): "NL-E805",
		now.In(time.FixedZone("", 3600)).Format(time.RFC3339): "NL-E800",
	} {
		e := newEnvelope("m"+timestamp, "true")
		e.Timestamp = timestamp
		require.Equal(t, want, s.post(a, e.bytes()).Error.Code, timestamp)
	}
}

func stdioIsNDJSON(t *testing.T) {
	s := newSite(t, siteConfig{})
	from, to := s.streams(s.enroll().key)
	replies := bufio.NewReader(from)
	ask := func(pieces ...string) string {
		for _, piece := range pieces {
			_, err := io.WriteString(to, piece)
			require.NoError(t, err)
		}
		line, err := replies.ReadBytes('\n')
		require.NoError(t, err)
		return string(open(t, line).Payload)
	}
	message := string(newEnvelope("m1", `printf 'a\nb'`).bytes())
	require.Contains(t, ask("\n\n", message[:40], message[40:], "\n"), `"stdout":"a\nb"`)
	require.Contains(t, ask(strings.Replace(message, "printf ", "printf\t", 1), "\n"), "NL-E800")
	require.Contains(t, ask(strings.Repeat("x", nlp.MaxMessageBytes+1), "\n"), "NL-E800")
	require.Contains(t, ask(string(newEnvelope("m2", "true").bytes()), "\n"), `"status":"success"`)
}

func toolsAreOffered(t *testing.T) {
	s := newSite(t, siteConfig{})
	session := s.mcp(s.enroll().key)
	list, err := session.ListTools(t.Context(), nil)
	require.NoError(t, err)
	var names []string
	for _, tool := range list.Tools {
		names = append(names, tool.Name)
	}
	require.ElementsMatch(t, strings.Fields(`nl_execute_action nl_register_agent nl_get_agent nl_create_delegation
		nl_revoke_delegation nl_query_audit nl_revoke_agent nl_discover nl_list_secrets nl_check_access`), names)

	secrets, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "nl_list_secrets"})
	require.NoError(t, err)
	require.JSONEq(t, `{"secrets":["api/TOKEN"]}`, secrets.Content[0].(*mcp.TextContent).Text)
	_, err = s.executeTool(session, exec("test -n {{nl:db/PASSWORD}}"))
	require.ErrorIs(t, err, nlp.ErrNoGrant)
}

func batchesAreNotOffered(t *testing.T) {
	s := newSite(t, siteConfig{})
	require.Contains(t, string(s.request(http.MethodGet, discoveryPath, nlp.Credential{}, nil).body), `"supports_batch_actions":false`)
	requireError(t, s.post(s.enroll(), fmt.Appendf(nil, "[%s]", newEnvelope("m1", "date >ran").bytes())), 400, "NL-E800")
	require.Empty(t, s.file("ran"))
}
