package nlpsql_test

import (
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/sqltest"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/nlpsql"
	"github.com/agentproto/agentproto/nlp/provider"
)

const agentURI = "nl://example.com/bot/1.0.0"

var (
	epoch = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	until = epoch.Add(time.Hour)

	agent = provider.AgentRecord{
		Identity: nlp.AgentIdentity{
			InstanceID: "instance", AgentURI: agentURI, Capabilities: []nlp.ActionType{"exec"}, Lifecycle: "active",
			CreatedAt: nlp.NewTime(epoch), ExpiresAt: nlp.NewTime(until),
		},
		CredentialHash: "$hash", ByDetection: true, Revision: 1,
	}
	grant = provider.Grant{ID: "grant", AgentURI: agentURI, Permissions: []provider.Permission{{
		ActionTypes: []nlp.ActionType{"exec"}, Secrets: []string{"api/*"},
		Conditions: provider.Conditions{ValidUntil: nlp.NewTime(until), MaxUses: new(1), RequireHumanApproval: true, AllowedEnvironments: []string{}},
	}}}
	v1, v2  = provider.SecretID{Name: "api/TOKEN", Version: 1}, provider.SecretID{Name: "api/TOKEN", Version: 2}
	rotated = provider.SecretRecord{SecretID: v2, CreatedAt: nlp.NewTime(epoch), Honeypot: true, RotationID: "rotation", GraceEnds: nlp.NewTime(until)}
	token   = provider.DelegationRecord{
		TokenID: "token", ParentID: "parent", GrantID: "grant", IssuerID: "issuer", SubjectID: "subject", SubjectURI: agentURI,
		Token: []byte(`{"t":1}`), BindingKey: nlp.NewCredential("secret binding key"), KeepUntil: until,
	}
	threat = detect.ThreatRecord{Subject: "instance", State: []byte(`{"v":1}`), Revision: 1}
)

func lease(id string, maxUses, maxConcurrent int64) provider.Lease {
	return provider.Lease{ID: id, Until: until, Counters: []provider.Counter{{Key: "grant/0", MaxUses: maxUses, MaxConcurrent: maxConcurrent, KeepUntil: until}}}
}

func entry(last *nlp.AuditEntry) (*nlp.AuditEntry, error) {
	e := &nlp.AuditEntry{
		Sequence: 1, Timestamp: nlp.NewTime(epoch), Action: "exec", Target: "api/TOKEN,db/PASSWORD", Result: "success",
		SecretsUsed: []string{"api/TOKEN"}, CorrelationID: "request", Platform: "example.com",
	}
	e.Agent.URI, e.Chain.PrevHash = agentURI, nlp.GenesisHash
	if last != nil {
		e.Sequence, e.Chain.PrevHash = last.Sequence+1, last.Chain.Hash
	}
	e.Chain.Hash = e.Hash()
	return e, nil
}

func fill(t *testing.T, s *nlpsql.Store) {
	ctx := t.Context()
	require.NoError(t, s.PutAgent(ctx, agent))
	require.NoError(t, s.AddGrant(ctx, grant))
	require.NoError(t, s.AddSecret(ctx, provider.SecretRecord{SecretID: v1}, []byte("secret old value")))
	require.NoError(t, s.AddSecret(ctx, rotated, []byte("secret new value")))
	require.NoError(t, s.RemoveSecret(ctx, v1))
	require.NoError(t, s.AddDelegation(ctx, token, epoch))
	require.NoError(t, s.TakeLease(ctx, lease("lease", 1, 1), epoch))
	contract.Must(s.SetMark(ctx, "mark", "value", until, epoch))(t)
	contract.Must(s.SetMark(ctx, "for good", "value", time.Time{}, epoch))(t)
	require.NoError(t, s.PutTask(ctx, provider.Task{ID: "task", Due: epoch, Data: []byte(`{"v":1}`)}))
	contract.Must(s.Claim(ctx, contract.Hex(1), contract.Hex(2), until, epoch))(t)
	require.NoError(t, s.Finish(ctx, contract.Hex(1), []byte("secret reply"), until, epoch))
	contract.Must(s.Take(ctx, "rate", 1, time.Hour, epoch))(t)
	require.True(t, contract.Must(s.PutThreat(ctx, threat))(t))
	require.NoError(t, s.AppendIncident(ctx, func(*detect.IncidentRecord) (*detect.IncidentRecord, error) {
		return &detect.IncidentRecord{Sequence: 1, Data: []byte(`{"i":1}`)}, nil
	}))
	require.NoError(t, s.AppendAudit(ctx, entry))
	require.NoError(t, s.AppendAudit(ctx, entry))
	require.NoError(t, s.PruneAudit(ctx, 1))
}

// lasting checks what fill stored for good.
func lasting(t *testing.T, s *nlpsql.Store) {
	ctx := t.Context()
	require.Equal(t, []provider.AgentRecord{agent}, contract.Must(s.Agents(ctx, agentURI))(t))
	require.Equal(t, []provider.Grant{grant}, contract.Must(s.Grants(ctx, agentURI))(t))
	require.ElementsMatch(t, []provider.SecretRecord{{SecretID: v1, Removed: true}, rotated}, contract.Must(s.SecretVersions(ctx, "TOKEN"))(t))
	require.Equal(t, [][]byte{nil, []byte("secret new value")}, contract.Must(s.SecretValues(ctx, []provider.SecretID{v1, v2}))(t))
	require.Equal(t, &provider.LimitError{Key: "grant/0"}, s.TakeLease(ctx, lease("second", 1, -1), epoch))
	require.Equal(t, "value", contract.Must(s.Mark(ctx, "for good", until))(t))
	require.Equal(t, []provider.Task{{ID: "task", Due: until, Data: []byte(`{"v":1}`)}}, contract.Must(s.ClaimTasks(ctx, epoch, until, 9))(t))
	require.Equal(t, threat, contract.Must(s.Threat(ctx, "instance"))(t))
	require.Equal(t, []detect.IncidentRecord{{Sequence: 1, Data: []byte(`{"i":1}`)}}, contract.Must(s.Incidents(ctx, 0, 9))(t))

	query := nlp.AuditQuery{AgentURI: agentURI, Target: "db/PASSWORD", CorrelationID: "request", Result: "success", Platform: "example.com", Page: 1, PageSize: 9}
	query.TimeRange.From, query.TimeRange.To = nlp.NewTime(epoch), nlp.NewTime(epoch)
	page, _, err := s.QueryAudit(ctx, query)
	require.NoError(t, err)
	require.Equal(t, []nlp.AuditEntry{*contract.Must(entry(contract.Must(entry(nil))(t)))(t)}, page)
}

func check(t *testing.T, s *nlpsql.Store) {
	ctx := t.Context()
	lasting(t, s)
	want := token
	want.Revoked = true
	require.Equal(t, []provider.DelegationRecord{want}, contract.Must(s.RevokeDelegations(ctx, provider.DelegationFilter{GrantID: "grant"}))(t))
	require.Equal(t, &provider.LimitError{Key: "grant/0", Concurrent: true}, s.CheckLease(ctx, lease("second", -1, 1), epoch))
	require.Equal(t, "value", contract.Must(s.Mark(ctx, "mark", epoch))(t))
	require.Equal(t, &nlp.StoredReply{Digest: contract.Hex(2), Done: true, Reply: []byte("secret reply")},
		contract.Must(s.Claim(ctx, contract.Hex(1), contract.Hex(3), until, epoch))(t))
	require.Equal(t, nlp.RateStatus{Limit: 1, Reset: until}, contract.Must(s.Take(ctx, "rate", 1, time.Hour, epoch))(t))
}

func TestFixtures(t *testing.T) { sqltest.Fixtures(t, open, fill, check) }

func TestPurge(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		s := openWith(t, nlpsql.Config{DB: e.New(t).Open(t), Keys: keys(t, oldKey), Now: func() time.Time { return until.Add(time.Hour) }})
		fill(t, s)
		require.EqualValues(t, 6, contract.Must(s.Purge(t.Context()))(t), "one row of each table that expires")
		lasting(t, s) // as a replica whose clock is two hours behind
	})
}

func TestSecretsAreEncryptedUnderAKeyThatRotates(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		d := e.New(t)
		db := d.Open(t)
		fill(t, open(t, db))
		_, err := nlpsql.NewStore(t.Context(), nlpsql.Config{DB: db, Keys: keys(t, newKey)})
		require.ErrorIs(t, err, nlpsql.ErrKey)
		require.EqualValues(t, 3, contract.Must(openWith(t, nlpsql.Config{DB: db, Keys: keys(t, newKey+oldKey)}).Rekey(t.Context()))(t))
		check(t, openWith(t, nlpsql.Config{DB: db, Keys: keys(t, newKey)}))

		dump := strings.ToLower(d.Dump(t))
		require.Contains(t, dump, hex.EncodeToString([]byte("api/TOKEN")))
		require.NotContains(t, dump, hex.EncodeToString([]byte("secret ")))
	})
}

func TestPruningIsAtomicAndFreesTheRows(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, e sqltest.Engine) {
		db, ctx := e.New(t).Open(t), t.Context()
		s := open(t, db)
		for range 40 {
			contract.Race(t, s, s, func(s *nlpsql.Store, _ int) (bool, error) { return true, s.AppendAudit(ctx, entry) })
		}
		sqltest.Exec(t, db, `ALTER TABLE nlp_audit_terms RENAME TO away`) // so that deleting fails
		require.NoError(t, s.PruneAudit(ctx, 1000))
		sqltest.Exec(t, db, `ALTER TABLE away RENAME TO nlp_audit_terms`)

		page, _, err := s.QueryAudit(ctx, nlp.AuditQuery{AgentURI: agentURI, Page: 1, PageSize: 9})
		require.NoError(t, err)
		require.Len(t, page, 1)
		require.EqualValues(t, 320, page[0].Sequence, "the last entry stays")
		require.Equal(t, page, contract.Must(s.AuditEntries(ctx, 0, 9))(t))

		require.EqualValues(t, 319, contract.Must(s.Purge(ctx))(t))
		require.Equal(t, 1, sqltest.Count(t, db, "nlp_audit"))
		require.Equal(t, 6, sqltest.Count(t, db, "nlp_audit_terms"))
	})
}

func TestBadArgumentsAndDamage(t *testing.T) {
	db, ctx := sqltest.SQLite.New(t).Open(t), t.Context()
	s := open(t, db)
	fill(t, s)
	require.ErrorIs(t, s.AddGrant(ctx, provider.Grant{ID: "\xff"}), nlpsql.ErrConfig)
	_, _, err := s.QueryAudit(ctx, nlp.AuditQuery{})
	require.ErrorIs(t, err, nlpsql.ErrConfig)

	sqltest.Exec(t, db, `UPDATE nlp_grants SET doc = x''; UPDATE nlp_audit SET doc = '{';
		UPDATE nlp_secrets SET (key_id, sealed) = (SELECT key_id, sealed FROM nlp_secrets WHERE key_id > 0)`)
	_, err = s.Grants(ctx, agentURI)
	require.ErrorIs(t, err, nlpsql.ErrCorrupt)
	_, err = s.SecretValues(ctx, []provider.SecretID{v1})
	require.ErrorIs(t, err, nlpsql.ErrCorrupt, "a value was moved to another secret")
	require.ErrorIs(t, s.AppendAudit(ctx, func(*nlp.AuditEntry) (*nlp.AuditEntry, error) { panic("the chain would start again") }), nlpsql.ErrCorrupt)
}
