package nlp

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"strconv"
	"strings"
)

// The number of entries on a page of an audit query (§5.4.6).
const (
	DefaultAuditPageSize = 50
	MaxAuditPageSize     = 100
)

// GenesisHash stands before the first entry of an audit chain (chapter 05 §3.4).
const GenesisHash = "sha256:0000000000000000000000000000000000000000000000000000000000000000"

// An AuditQuery selects the entries that match all its fields (chapter 05 §6).
// An empty field matches all.
type AuditQuery struct {
	AgentURI      string `json:"agent_uri,omitempty"`
	Target        string `json:"target,omitempty"`
	CorrelationID string `json:"correlation_id,omitempty"`
	Result        string `json:"result,omitempty"`
	Platform      string `json:"platform,omitempty"`
	// TimeRange includes both its ends.
	TimeRange struct {
		From Time `json:"from,omitzero"`
		To   Time `json:"to,omitzero"`
	} `json:"time_range,omitzero"`
	// Page counts from 1. A [Server] sets a zero Page to 1, and a zero
	// PageSize to [DefaultAuditPageSize].
	Page     int `json:"page,omitzero"`
	PageSize int `json:"page_size,omitzero"`
}

// An AuditPage is one page of the entries that match an [AuditQuery], oldest first.
type AuditPage struct {
	Results  []AuditEntry `json:"results"`
	Page     int          `json:"page"`
	PageSize int          `json:"page_size"`
	HasMore  bool         `json:"has_more"`
}

// An AuditEntry is a record of the audit log (chapter 05 §2). It holds names of
// secrets, never values.
type AuditEntry struct {
	EntryID   string `json:"entry_id"`
	Sequence  int64  `json:"sequence"`
	Timestamp Time   `json:"timestamp"`
	Version   string `json:"nl_version"`
	Agent     struct {
		URI            string `json:"uri"`
		OrganizationID string `json:"organization_id"`
		SessionID      string `json:"session_id"`
	} `json:"agent"`
	DelegatedBy string `json:"delegated_by"`
	Action      string `json:"action"`
	Target      string `json:"target"`
	// Result is "success", "denied", "blocked", "error" or "timeout".
	Result        string                     `json:"result"`
	SecretsUsed   []string                   `json:"secrets_used"`
	CorrelationID string                     `json:"correlation_id"`
	Platform      string                     `json:"platform"`
	Detail        string                     `json:"detail,omitempty"`
	SourceIP      string                     `json:"source_ip,omitempty"`
	UserAgent     string                     `json:"user_agent,omitempty"`
	DurationMS    int64                      `json:"duration_ms,omitzero"`
	RuleID        string                     `json:"rule_id,omitempty"`
	ErrorCode     Code                       `json:"error_code,omitempty"`
	ScopeID       string                     `json:"scope_id,omitempty"`
	Metadata      map[string]json.RawMessage `json:"metadata,omitempty"`
	HashAlgorithm string                     `json:"hash_algorithm,omitempty"`
	Chain         struct {
		PrevHash  string `json:"prev_hash"`
		Hash      string `json:"hash"`
		HMAC      string `json:"hmac,omitempty"`
		HMACKeyID string `json:"hmac_key_id,omitempty"`
		// EntryMAC covers the whole entry, where Hash covers seven fields.
		EntryMAC string `json:"entry_mac,omitempty"`
	} `json:"chain"`
}

// Hash computes what Chain.Hash must be (chapter 05 §3.3).
func (e *AuditEntry) Hash() string {
	sum := sha256.Sum256([]byte(strings.Join([]string{
		strconv.FormatInt(e.Sequence, 10), e.Timestamp.String(), e.Agent.URI, e.Action, e.Target, e.Result, e.Chain.PrevHash,
	}, "\n")))
	return "sha256:" + hex.EncodeToString(sum[:])
}

// maxAuditPage keeps an offset within a 32-bit int.
const maxAuditPage = 10_000_000

func (q *AuditQuery) validate() error {
	switch from, to := q.TimeRange.From, q.TimeRange.To; {
	case q.Page < 0 || q.Page > maxAuditPage:
		return Errorf(ErrMalformed, "page must be between 1 and %d", maxAuditPage)
	case q.PageSize < 0 || q.PageSize > MaxAuditPageSize:
		return Errorf(ErrMalformed, "page_size must be between 1 and %d", MaxAuditPageSize)
	case !to.IsZero() && to.Before(from.Time):
		return Errorf(ErrMalformed, "the time range ends before it begins")
	}
	return nil
}
