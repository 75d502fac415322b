package detect_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

func storeOf(t *testing.T, records ...detect.IncidentRecord) detect.Store {
	store := detect.NewMemoryStore()
	for _, r := range records {
		require.NoError(t, store.AppendIncident(context.Background(), func(*detect.IncidentRecord) (*detect.IncidentRecord, error) { return &r, nil }))
	}
	return store
}

func logOf(t *testing.T, n int) ([]detect.IncidentRecord, detect.Head) {
	store := detect.NewMemoryStore()
	f := newFixture(t, detect.Config{Store: store})
	for range n {
		require.NoError(t, f.Record(t.Context(), agent, detect.Finding{Attack: "T1", Pattern: "P", Context: "why", Blocked: true}))
	}
	records, err := store.Incidents(t.Context(), 0, n)
	require.NoError(t, err)
	head, err := f.Verify(t.Context())
	require.NoError(t, err)
	return records, head
}

// The record of §6.1 and the chain of §6.3, with the canonical form written out.
func TestRecordAndChain(t *testing.T) {
	records, head := logOf(t, 2)
	previous := "NLP-INCIDENT-GENESIS-v1"
	for n, scores := range []string{`"severity":"green","threat_score_after":20,"threat_score_before":0`, `"severity":"orange","threat_score_after":60,"threat_score_before":20`} {
		var incident detect.Incident
		require.NoError(t, json.Unmarshal(records[n].Data, &incident))
		content := fmt.Sprintf(`{"agent_uri":"nl://example.com/bot/1.0.0","attack_category":"direct_exfiltration","attack_type":"T1","base_severity_score":20,`+
			`"correlation_id":"req-1","evidence":{"command":"vault get KEY","context":"why","detection_method":"pattern_matching","pattern_matched":"P"},`+
			`"incident_id":%q,"metadata":{"sequence":%d,"subject":"a1"},"response_taken":"action_blocked",%s,"timestamp":"2026-02-08T10:00:00.000Z"}`, incident.ID, n+1, scores)
		previous = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%x%s", sha256.Sum256([]byte(content)), previous)))
		assert.JSONEq(t, `{"chain_hash":"`+previous+`",`+content[1:], string(records[n].Data))
	}
	assert.Equal(t, detect.Head{Sequence: 2, ChainHash: previous}, head)
}

func TestVerifyFindsTampering(t *testing.T) {
	records, head := logOf(t, 3)
	other, _ := logOf(t, 3)
	edit := func(from, to string) []detect.IncidentRecord {
		changed := slices.Clone(records)
		changed[1].Data = bytes.Replace(changed[1].Data, []byte(from), []byte(to), 1)
		return changed
	}
	for want, log := range map[string][]detect.IncidentRecord{
		"2 is missing or has been changed": edit("vault", "ls"),
		"2 is missing or has":              edit("{", `{"note":1,`),
		"2 is missing":                     {records[0], records[2]},
		"1 is missing":                     {records[1], records[0], records[2]},
		"3 is missing":                     {records[0], records[1], {Sequence: 4, Data: records[2].Data}},
		"2 cannot be read":                 edit("{", ""),
		"3 has been cut off":               records[:2],
		"3 differs":                        other,
	} {
		_, err := newFixture(t, detect.Config{Store: storeOf(t, log...)}).Verify(t.Context(), head)
		require.ErrorIs(t, err, nlp.ErrAuditIntegrity, want)
		assert.ErrorContains(t, err, want)
	}

	f := newFixture(t, detect.Config{Store: storeOf(t, edit("{", "")[:2]...)})
	f.record("T2")
	assert.Len(t, f.incidents(detect.Query{After: 2}), 1, "recording goes on after damage")
}

func FuzzVerify(f *testing.F) {
	store := detect.NewMemoryStore()
	d, err := detect.NewDetector(detect.Config{Store: store})
	require.NoError(f, err)
	require.NoError(f, d.Record(f.Context(), agent, detect.Finding{Attack: "T1"}))
	seeds, err := store.Incidents(f.Context(), 0, 1)
	require.NoError(f, err)
	f.Add(seeds[0].Data)
	f.Add([]byte("null"))
	f.Fuzz(func(t *testing.T, data []byte) {
		d := newFixture(t, detect.Config{Store: storeOf(t, detect.IncidentRecord{Sequence: 1, Data: data})})
		_, before := d.Verify(t.Context())
		if before != nil {
			require.ErrorIs(t, before, nlp.ErrAuditIntegrity)
		}
		require.NoError(t, d.Record(t.Context(), agent, detect.Finding{Attack: "T1"}), "damage must not stop the recording")
		_, after := d.Verify(t.Context())
		require.Equal(t, before == nil, after == nil)
	})
}

func TestQueries(t *testing.T) {
	var reported []detect.Incident
	f := newFixture(t, detect.Config{OnIncident: func(i detect.Incident) { reported = append(reported, i) }})
	for n := range 300 {
		a := detect.Activity{Subject: fmt.Sprint("s", n%100), AgentURI: fmt.Sprint("uri", n%3), Command: "a\x00\xff\n" + strings.Repeat("é", n*5)}
		require.NoError(t, f.Record(t.Context(), a, detect.Finding{Attack: "T1"}))
		f.wait(time.Second)
	}
	assert.Equal(t, reported, f.incidents(detect.Query{Limit: 1000}))
	assert.Equal(t, reported[:100], f.incidents(detect.Query{}))
	assert.Equal(t, reported[290:295], f.incidents(detect.Query{After: 290, Limit: 5}))
	assert.Equal(t, reported[10:12], f.incidents(detect.Query{From: start.Add(10 * time.Second), To: start.Add(12 * time.Second)}))
	assert.Equal(t, reported[299:], f.incidents(detect.Query{Subject: "s99", AgentURI: "uri2"}))
	assert.Equal(t, reported[200:], f.incidents(detect.Query{Severity: detect.Red}))
	assert.Empty(t, f.incidents(detect.Query{Attack: "T2"}))
	assert.Less(t, len(reported[299].Evidence.Command), 2060)
	head, err := f.Verify(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 300, head.Sequence)
}
