package nlpsql

import (
	"context"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp/provider"
)

// PutAgent implements [provider.Store].
func (s *Store) PutAgent(ctx context.Context, agent provider.AgentRecord) error {
	query := `UPDATE @agents SET uri = $2, revision = $3, doc = $4 WHERE id = $1 AND revision + 1 = $3`
	if agent.Revision == 1 {
		query = `INSERT INTO @agents VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`
	}
	return s.change(ctx, provider.ErrConflict, func(tx *sqlstore.Tx) int64 {
		return tx.Exec(query, sqlstore.Index(agent.Identity.InstanceID), sqlstore.Index(agent.Identity.AgentURI),
			agent.Revision, sqlstore.Encode(tx, agent))
	})
}

// Agent implements [provider.Store].
func (s *Store) Agent(ctx context.Context, instanceID string) (provider.AgentRecord, error) {
	return only(all(ctx, s, doc[provider.AgentRecord], `SELECT doc FROM @agents WHERE id = $1`, sqlstore.Index(instanceID)))
}

// Agents implements [provider.Store].
func (s *Store) Agents(ctx context.Context, agentURI string) ([]provider.AgentRecord, error) {
	if agentURI == "" {
		return all(ctx, s, doc[provider.AgentRecord], `SELECT doc FROM @agents`)
	}
	return all(ctx, s, doc[provider.AgentRecord], `SELECT doc FROM @agents WHERE uri = $1`, sqlstore.Index(agentURI))
}

// AddGrant implements [provider.Store].
func (s *Store) AddGrant(ctx context.Context, grant provider.Grant) error {
	return s.change(ctx, provider.ErrConflict, func(tx *sqlstore.Tx) int64 {
		return tx.Exec(`INSERT INTO @grants VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`,
			sqlstore.Index(grant.ID), sqlstore.Index(grant.AgentURI), grant.Revoked, sqlstore.Encode(tx, grant))
	})
}

// The column revoked is read second, and overrides the document.
const selectGrants = `SELECT doc, revoked FROM @grants `

func grantColumns(g *provider.Grant) []any { return []any{sqlstore.JSON(g), &g.Revoked} }

// Grant implements [provider.Store].
func (s *Store) Grant(ctx context.Context, id string) (provider.Grant, error) {
	return only(all(ctx, s, grantColumns, selectGrants+`WHERE id = $1`, sqlstore.Index(id)))
}

// Grants implements [provider.Store].
func (s *Store) Grants(ctx context.Context, agentURI string) ([]provider.Grant, error) {
	if agentURI == "" {
		return all(ctx, s, grantColumns, selectGrants+`WHERE revoked = 0`)
	}
	return all(ctx, s, grantColumns, selectGrants+`WHERE revoked = 0 AND uri = $1`, sqlstore.Index(agentURI))
}

// RevokeGrant implements [provider.Store].
func (s *Store) RevokeGrant(ctx context.Context, id string) error {
	return s.change(ctx, provider.ErrNotFound, func(tx *sqlstore.Tx) int64 {
		return tx.Exec(`UPDATE @grants SET revoked = 1 WHERE id = $1`, sqlstore.Index(id))
	})
}
