package storetest

import (
	"encoding/json"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/contract"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
	"github.com/agentproto/agentproto/nlp/provider"
)

type opener = func(t *testing.T) (a, b provider.Store)

// Provider checks a [provider.Store], with a subtest for each kind of record.
// It includes [Threats].
func Provider(t *testing.T, open func(t *testing.T) (a, b provider.Store)) {
	for _, part := range []struct {
		name string
		test func(*testing.T, opener)
	}{
		{"agents", agents}, {"grants", grants}, {"secrets", secrets}, {"delegations", delegations},
		{"usage", usage}, {"marks", marks}, {"tasks", tasks}, {"audit", audit},
	} {
		t.Run(part.name, func(t *testing.T) { part.test(t, open) })
	}
	t.Run("threats", func(t *testing.T) { Threats(t, func(t *testing.T) (a, b detect.Store) { return open(t) }) })
}

var epoch = nlp.NewTime(time.Date(2030, 1, 1, 0, 0, 0, 1e6, time.UTC))

// asJSON returns records in the form that their contracts promise to keep.
func asJSON[T any](t *testing.T, records ...T) (docs []string) {
	for _, r := range records {
		docs = append(docs, string(contract.Must(strictjson.Marshal(r))(t)))
	}
	return docs
}

// metadata has what a database's own JSON type would change or refuse.
func metadata() map[string]json.RawMessage {
	return map[string]json.RawMessage{"m": json.RawMessage(`{"z":1.0,"a":[9007199254740993,1e2,"\u0000<é>"]}`)}
}

func agent(id, uri string, revision int64) provider.AgentRecord {
	return provider.AgentRecord{
		Identity: nlp.AgentIdentity{
			InstanceID: id, AgentURI: uri, Scope: &nlp.AgentScope{Projects: []string{}}, Metadata: metadata(), CreatedAt: epoch, ExpiresAt: epoch,
		},
		CredentialHash: "$hash$" + strconv.FormatInt(revision, 10), ByDetection: true, Revision: revision,
	}
}

func agents(t *testing.T, open opener) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("revisions follow one another", func(t *testing.T, a, b provider.Store) {
		require.ErrorIs(t, a.PutAgent(ctx, agent("id", "uri", 2)), provider.ErrConflict)
		_, err := b.Agent(ctx, "id")
		require.ErrorIs(t, err, provider.ErrNotFound)
		for revision := range int64(contract.Rounds) {
			next := agent("id", "uri", revision+1)
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, _ int) (bool, error) {
				return contract.Won(s.PutAgent(ctx, next), provider.ErrConflict)
			}))
			require.ErrorIs(t, a.PutAgent(ctx, agent("id", "uri", revision)), provider.ErrConflict)
			require.ErrorIs(t, a.PutAgent(ctx, agent("id", "uri", revision+3)), provider.ErrConflict)
			require.Equal(t, asJSON(t, next), asJSON(t, contract.Must(b.Agent(ctx, "id"))(t)))
		}
	})
	run("agents are found by URI", func(t *testing.T, a, b provider.Store) {
		var all []provider.AgentRecord
		for _, name := range contract.LongNames() {
			pair := []provider.AgentRecord{agent(name, name, 1), agent("second "+name, name, 1)}
			for _, record := range pair {
				require.NoError(t, a.PutAgent(ctx, record))
			}
			require.ElementsMatch(t, asJSON(t, pair...), asJSON(t, contract.Must(b.Agents(ctx, name))(t)...))
			all = append(all, pair...)
		}
		require.ElementsMatch(t, asJSON(t, all...), asJSON(t, contract.Must(b.Agents(ctx, ""))(t)...))
	})
}

func grant(id, uri string) provider.Grant {
	// An empty list allows nothing and a zero bound no use, unlike absent ones.
	conditions := provider.Conditions{ValidUntil: epoch, MaxUses: new(0), AllowedEnvironments: []string{}}
	return provider.Grant{ID: id, AgentURI: uri, Permissions: []provider.Permission{{Secrets: []string{"*"}, Conditions: conditions}}}
}

func grants(t *testing.T, open opener) {
	run, ctx := contract.Cases(t, open), t.Context()

	run("a revoked grant is kept, and not listed", func(t *testing.T, a, b provider.Store) {
		var live []provider.Grant
		for _, name := range contract.LongNames() {
			_, err := b.Grant(ctx, name)
			require.ErrorIs(t, err, provider.ErrNotFound)
			require.ErrorIs(t, b.RevokeGrant(ctx, name), provider.ErrNotFound)
			revoked, kept := grant(name, name), grant("kept "+name, name)
			require.NoError(t, a.AddGrant(ctx, revoked))
			require.NoError(t, a.AddGrant(ctx, kept))
			require.NoError(t, b.RevokeGrant(ctx, name))
			require.NoError(t, a.RevokeGrant(ctx, name))
			require.ErrorIs(t, b.AddGrant(ctx, revoked), provider.ErrConflict)
			revoked.Revoked = true
			require.Equal(t, asJSON(t, revoked), asJSON(t, contract.Must(a.Grant(ctx, name))(t)))
			require.Equal(t, asJSON(t, kept), asJSON(t, contract.Must(b.Grants(ctx, name))(t)...))
			live = append(live, kept)
		}
		require.ElementsMatch(t, asJSON(t, live...), asJSON(t, contract.Must(b.Grants(ctx, ""))(t)...))
	})
	run("one of many racing grants wins", func(t *testing.T, a, b provider.Store) {
		for round := range contract.Rounds {
			require.Equal(t, 1, contract.Race(t, a, b, func(s provider.Store, _ int) (bool, error) {
				return contract.Won(s.AddGrant(ctx, grant(strconv.Itoa(round), "uri")), provider.ErrConflict)
			}))
		}
	})
}
