package detect

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"log/slog"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

const (
	genesis = "NLP-INCIDENT-GENESIS-v1"
	maxText = 2048
)

// An Incident is the record of §6.1. Its JSON is what the log holds.
type Incident struct {
	ID       string   `json:"incident_id"`
	Time     nlp.Time `json:"timestamp"`
	AgentURI string   `json:"agent_uri"`
	Attack   Attack   `json:"attack_type"`
	Category string   `json:"attack_category"`
	// Severity is the level that ScoreAfter falls in.
	Severity     Level    `json:"severity"`
	BaseSeverity int      `json:"base_severity_score"`
	ScoreBefore  int      `json:"threat_score_before"`
	ScoreAfter   int      `json:"threat_score_after"`
	Evidence     Evidence `json:"evidence"`
	// Response is logged, action_blocked, rate_limited, scope_restricted or
	// agent_revoked.
	Response      string   `json:"response_taken"`
	CorrelationID string   `json:"correlation_id"`
	ChainHash     string   `json:"chain_hash"`
	Metadata      Metadata `json:"metadata"`
}

// Evidence is why an [Incident] was recorded. It has no hash of the raw output,
// which would let a reader of the log test guesses at a secret.
type Evidence struct {
	Command   string `json:"command"`
	Pattern   string `json:"pattern_matched"`
	Method    Method `json:"detection_method"`
	Context   string `json:"context"`
	SecretRef string `json:"matched_secret_ref,omitempty"`
}

// Metadata is what an [Incident] holds beyond the specification's fields.
type Metadata struct {
	// Sequence is the place in the log, from 1.
	Sequence int64  `json:"sequence"`
	Subject  string `json:"subject"`
	// By is the administrator who reset a score.
	By string `json:"by,omitempty"`
}

// clip returns the start of s as text that any store can hold.
func clip(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s[:min(len(s), maxText)], "\uFFFD"), "\x00", "\uFFFD")
}

// chainHash follows §6.3, with each hash in lower-case hex. It covers members
// that this version does not know.
func chainHash(incident []byte, previous string) (string, error) {
	var members map[string]json.RawMessage
	if err := strictjson.Unmarshal(incident, &members); err != nil {
		return "", err
	}
	delete(members, "chain_hash")
	content, err := strictjson.Marshal(members)
	if err == nil {
		content, err = strictjson.Canonicalize(content)
	}
	return hexHash(hexHash(string(content)) + previous), err
}

func hexHash(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:])
}

// link sets the incident's place after last, and returns its record.
func (i *Incident) link(last *IncidentRecord) (*IncidentRecord, error) {
	previous := Incident{ChainHash: genesis}
	i.Metadata.Sequence = 1
	if last != nil {
		if err := strictjson.Unmarshal(last.Data, &previous); err != nil {
			// Damage must not stop the recording. Verify reports it.
			previous.ChainHash = hexHash(string(last.Data))
		}
		i.Metadata.Sequence = last.Sequence + 1
	}
	data, err := strictjson.Marshal(i)
	if err != nil {
		return nil, err
	}
	if i.ChainHash, err = chainHash(data, previous.ChainHash); err != nil {
		return nil, err
	}
	data, err = strictjson.Marshal(i)
	return &IncidentRecord{Sequence: i.Metadata.Sequence, Data: data}, err
}

func (d *Detector) log(ctx context.Context, i Incident) error {
	attrs := []slog.Attr{
		slog.String("id", i.ID), slog.String("subject", i.Metadata.Subject), slog.String("attack", string(i.Attack)),
		slog.String("pattern", i.Evidence.Pattern), slog.Int("score", i.ScoreAfter), slog.String("response", i.Response),
	}
	if err := d.cfg.Store.AppendIncident(ctx, i.link); err != nil {
		d.cfg.Logger.LogAttrs(ctx, slog.LevelError, "detect: an incident could not be stored", append(attrs, slog.Any("err", err))...)
		return unavailable(err)
	}
	level := [...]slog.Level{slog.LevelInfo, slog.LevelWarn, slog.LevelWarn, slog.LevelError}[i.Severity]
	d.cfg.Logger.LogAttrs(ctx, level, "detect: incident", attrs...)
	if d.cfg.OnIncident != nil {
		d.cfg.OnIncident(i)
	}
	return nil
}
