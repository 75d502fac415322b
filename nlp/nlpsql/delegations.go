package nlpsql

import (
	"context"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/sqlstore"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

// delegationDoc is a stored format.
type delegationDoc struct {
	TokenID    string `json:"token_id"`
	ParentID   string `json:"parent_id"`
	GrantID    string `json:"grant_id"`
	IssuerID   string `json:"issuer_id"`
	SubjectID  string `json:"subject_id"`
	SubjectURI string `json:"subject_uri"`
	Token      []byte `json:"token"`
}

// AddDelegation implements [provider.Store].
func (s *Store) AddDelegation(ctx context.Context, t provider.DelegationRecord, _ time.Time) error {
	id := sqlstore.Index(t.TokenID)
	var sealed sqlstore.Sealed
	if !t.BindingKey.IsZero() {
		sealed = s.db.Seal(delegations, id, []byte(t.BindingKey.Reveal()))
	}
	stored := delegationDoc{t.TokenID, t.ParentID, t.GrantID, t.IssuerID, t.SubjectID, t.SubjectURI, t.Token}
	// The lock keeps a child from appearing halfway through its parent's revocation.
	return s.db.Do(ctx, delegations, func(tx *sqlstore.Tx) error {
		if tx.Exec(`INSERT INTO @delegations VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING`,
			id, sqlstore.Index(t.ParentID), sqlstore.Index(t.GrantID), sqlstore.Index(t.IssuerID), sqlstore.Index(t.SubjectID),
			sqlstore.Index(t.SubjectURI), t.Revoked, sqlstore.Deadline(t.KeepUntil), sqlstore.Encode(tx, stored), sealed.KeyID, sealed.Data) == 0 {
			return provider.ErrConflict
		}
		return nil
	})
}

const delegationColumns = `doc, revoked, expires, key_id, sealed`

func readDelegations(tx *sqlstore.Tx, query string, args ...any) (tokens []provider.DelegationRecord) {
	type row struct {
		delegationDoc
		revoked bool
		expires time.Time
		sqlstore.Sealed
	}
	columns := func(r *row) []any {
		return []any{sqlstore.JSON(&r.delegationDoc), &r.revoked, sqlstore.Time(&r.expires), &r.KeyID, &r.Data}
	}
	for _, r := range sqlstore.All(tx, columns, query, args...) {
		key := tx.Unseal(delegations, sqlstore.Index(r.TokenID), r.Sealed)
		tokens = append(tokens, provider.DelegationRecord{
			TokenID: r.TokenID, ParentID: r.ParentID, GrantID: r.GrantID, IssuerID: r.IssuerID,
			SubjectID: r.SubjectID, SubjectURI: r.SubjectURI, Token: r.Token,
			BindingKey: nlp.NewCredential(string(key)), Revoked: r.revoked, KeepUntil: r.expires,
		})
		clear(key)
	}
	return tokens
}

// Delegation implements [provider.Store].
func (s *Store) Delegation(ctx context.Context, tokenID string) (provider.DelegationRecord, error) {
	return only(sqlstore.Read(ctx, s.db, func(tx *sqlstore.Tx) ([]provider.DelegationRecord, error) {
		return readDelegations(tx, `SELECT `+delegationColumns+` FROM @delegations WHERE id = $1`, sqlstore.Index(tokenID)), nil
	}))
}

// RevokeDelegations implements [provider.Store].
func (s *Store) RevokeDelegations(ctx context.Context, filter provider.DelegationFilter) ([]provider.DelegationRecord, error) {
	var args sqlstore.Args
	var tests []string
	for _, field := range []struct{ column, value string }{
		{"id", filter.TokenID}, {"grant_id", filter.GrantID}, {"issuer", filter.InstanceID},
		{"subject", filter.InstanceID}, {"subject_uri", filter.SubjectURI},
	} {
		if field.value != "" {
			tests = append(tests, field.column+" = "+args.Add(sqlstore.Index(field.value)))
		}
	}
	if len(tests) == 0 {
		return nil, nil
	}
	family := `WITH RECURSIVE family (id) AS (
		SELECT id FROM @delegations WHERE ` + strings.Join(tests, " OR ") + `
		UNION SELECT child.id FROM @delegations child JOIN family ON child.parent = family.id
	) SELECT id FROM family`
	return sqlstore.Write(ctx, s.db, delegations, func(tx *sqlstore.Tx) ([]provider.DelegationRecord, error) {
		return readDelegations(tx, `UPDATE @delegations SET revoked = 1 WHERE revoked = 0 AND id `+s.db.Among(family)+` RETURNING `+delegationColumns, args...), nil
	})
}
