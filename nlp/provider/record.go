package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/google/uuid"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// maxAuditText bounds each text in an entry, so that a page fits in a message.
const maxAuditText = 2048

// The results of chapter 05 §2.2.
const (
	resultSuccess = "success"
	resultDenied  = "denied"
	resultBlocked = "blocked"
	resultError   = "error"
	resultTimeout = "timeout"
)

// An actor is whom an audit entry is attributed to.
type actor struct {
	uri, delegatedBy, session string
	instanceID                string
	peer                      nlp.Peer
}

func systemActor(part string) actor {
	return actor{uri: "nl://system/" + part, delegatedBy: "system:" + part, session: "system"}
}

// A datum is a value of an entry's metadata: text, which is scrubbed, or JSON.
type datum struct {
	text string
	raw  json.RawMessage
}

type metadata map[string]datum

func text[S ~string](s S) datum       { return datum{text: string(s)} }
func flag(b bool) datum               { return datum{raw: strconv.AppendBool(nil, b)} }
func number[N int | int64](n N) datum { return datum{raw: strconv.AppendInt(nil, int64(n), 10)} }
func fixed[S ~string](s S) datum      { return datum{raw: quoteJSON(string(s))} }

func numbers(list []int) datum {
	data, _ := strictjson.Marshal(list) // numbers always encode
	return datum{raw: data}
}

func quoteJSON(s string) json.RawMessage {
	data, _ := jsontext.AppendQuote(make([]byte, 0, len(s)+2), s) // it replaces invalid UTF-8
	return data
}

// A record is an audit entry before it is scrubbed and chained.
type record struct {
	actor          actor
	action, target string
	// result is empty for success.
	result      string
	code        nlp.Code
	secrets     []string
	correlation string
	detail      string
	ruleID      string
	grantID     string
	duration    time.Duration
	meta        metadata
	// unresolved reports that target holds an agent's own text.
	unresolved bool
	// scrubber knows the secrets of an action. Nil: the watched ones are used.
	scrubber *scrubber
}

// record appends an entry to the audit log, even if ctx has ended, and returns its ID.
func (p *Provider) record(ctx context.Context, r record) (string, error) {
	ctx, cancel := detach(ctx)
	defer cancel()
	var err error
	if r.scrubber == nil {
		if r.scrubber, err = p.scrubberFor(ctx, nil); err == nil {
			defer r.scrubber.release()
		}
	}
	var entry *nlp.AuditEntry
	if err == nil {
		entry = p.entryOf(&r)
		err = p.audit.append(ctx, entry, p.now)
	}
	if err != nil {
		if !errors.Is(err, nlp.ErrAuditIntegrity) {
			err = &nlp.Error{Code: nlp.ErrAuditWrite, Err: err}
		}
		p.emit(Event{Kind: EventAuditFailure, Err: err})
		return "", err
	}
	return entry.EntryID, nil
}

// recordThen makes a change only once its entry is in the log. A change that
// then fails gets a second entry, which says so.
func (p *Provider) recordThen(ctx context.Context, r record, change func() error) error {
	r.correlation = cmp.Or(r.correlation, newCorrelation())
	if _, err := p.record(ctx, r); err != nil {
		return err
	}
	err := storeError(change())
	if err != nil {
		r.result = resultError
		return p.recordRefusal(ctx, r, err)
	}
	return nil
}

// recordRefusal audits a refusal, and returns it. A failure to do so has been
// reported as an event, and changes nothing for a caller who is refused anyway.
func (p *Provider) recordRefusal(ctx context.Context, r record, refusal error) error {
	r.result, r.code = cmp.Or(r.result, resultDenied), nlp.AsError(refusal).Code
	_, _ = p.record(ctx, r)
	return refusal
}

func newCorrelation() string { return "req-" + uuid.NewString() }

// entryOf scrubs every text that a person or an agent may have chosen (chapter
// 05 §2.5), and only then cuts it short.
func (p *Provider) entryOf(r *record) *nlp.AuditEntry {
	leaked := false
	clean := func(s string) string {
		s, found := r.scrubber.forLog(s)
		leaked = leaked || found
		return cut(s, maxAuditText)
	}
	e := &nlp.AuditEntry{
		EntryID: uuid.Must(uuid.NewV7()).String(), Version: nlp.Version, Platform: p.cfg.Domain, HashAlgorithm: hashAlgorithm,
		DelegatedBy: clean(r.actor.delegatedBy), Action: r.action, Target: r.target, Result: cmp.Or(r.result, resultSuccess),
		SecretsUsed: append([]string{}, r.secrets...), CorrelationID: clean(r.correlation), Detail: clean(r.detail),
		DurationMS: r.duration.Milliseconds(), RuleID: r.ruleID, ErrorCode: r.code, ScopeID: r.grantID,
		Metadata: make(map[string]json.RawMessage, len(r.meta)+2),
	}
	if r.unresolved {
		e.Target = clean(r.target)
	}
	if e.CorrelationID == "" {
		e.CorrelationID = newCorrelation()
	}
	e.Agent.URI, e.Agent.OrganizationID, e.Agent.SessionID = r.actor.uri, p.cfg.Organization, cmp.Or(r.actor.peer.SessionID, r.actor.session)
	if addr := r.actor.peer.Addr; addr.IsValid() {
		e.SourceIP = addr.String()
	}
	if r.actor.instanceID != "" {
		e.Metadata["instance_id"] = quoteJSON(r.actor.instanceID)
	}
	for name, d := range r.meta {
		if d.raw != nil {
			e.Metadata[name] = d.raw
		} else if d.text != "" {
			e.Metadata[name] = quoteJSON(clean(d.text))
		}
	}
	if r.code == nlp.ErrEvasionDetected { // chapter 04 §6.3
		e.Metadata["category"] = quoteJSON("evasion_attempt")
	}
	if leaked {
		e.Metadata["secret_scrubbed"] = flag(true).raw
	}
	return e
}

// cut returns s as valid UTF-8 of about most bytes at most.
func cut(s string, most int) string {
	if len(s) > most {
		s = s[:most] + "…"
	}
	return strings.ToValidUTF8(s, "\uFFFD")
}
