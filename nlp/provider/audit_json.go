package provider

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// maxExactInteger is the greatest that RFC 8785 writes as it is.
const maxExactInteger = 1 << 53

// canonicalEntry is canonical for an entry without its two MACs. It is written
// out by hand because each action needs it twice, and verification once an entry.
func canonicalEntry(e *nlp.AuditEntry) ([]byte, error) {
	o := object{text: append(make([]byte, 0, 1024), '{')}
	o.str("action", e.Action)
	o.open("agent")
	o.str("organization_id", e.Agent.OrganizationID)
	o.str("session_id", e.Agent.SessionID)
	o.str("uri", e.Agent.URI)
	o.close()
	o.open("chain")
	o.str("hash", e.Chain.Hash)
	o.optional("hmac_key_id", e.Chain.HMACKeyID)
	o.str("prev_hash", e.Chain.PrevHash)
	o.close()
	o.str("correlation_id", e.CorrelationID)
	o.str("delegated_by", e.DelegatedBy)
	o.optional("detail", e.Detail)
	if e.DurationMS != 0 {
		o.integer("duration_ms", e.DurationMS)
	}
	o.str("entry_id", e.EntryID)
	o.optional("error_code", string(e.ErrorCode))
	o.optional("hash_algorithm", e.HashAlgorithm)
	if len(e.Metadata) > 0 {
		o.metadata(e.Metadata)
	}
	o.str("nl_version", e.Version)
	o.str("platform", e.Platform)
	o.str("result", e.Result)
	o.optional("rule_id", e.RuleID)
	o.optional("scope_id", e.ScopeID)
	o.list("secrets_used", e.SecretsUsed)
	o.integer("sequence", e.Sequence)
	o.optional("source_ip", e.SourceIP)
	o.str("target", e.Target)
	o.str("timestamp", e.Timestamp.String())
	o.optional("user_agent", e.UserAgent)
	o.close()
	return o.text, o.err
}

// An object is JSON being written, with its members given in order.
type object struct {
	text []byte
	err  error
}

func (o *object) fail(err error) {
	if o.err == nil {
		o.err = err
	}
}

// quote writes s after a comma, unless it comes first.
func (o *object) quote(s string) {
	if last := o.text[len(o.text)-1]; last != '{' && last != '[' && last != ':' {
		o.text = append(o.text, ',')
	}
	var err error
	o.text, err = jsontext.AppendQuote(o.text, s)
	o.fail(err)
}

func (o *object) name(name string) {
	o.quote(name)
	o.text = append(o.text, ':')
}

func (o *object) open(name string) {
	o.name(name)
	o.text = append(o.text, '{')
}

func (o *object) close() { o.text = append(o.text, '}') }

func (o *object) str(name, value string) {
	o.name(name)
	o.quote(value)
}

func (o *object) optional(name, value string) {
	if value != "" {
		o.str(name, value)
	}
}

func (o *object) integer(name string, n int64) {
	if n > maxExactInteger || n < -maxExactInteger {
		o.fail(strictjson.ErrLossyNumber)
	}
	o.name(name)
	o.text = strconv.AppendInt(o.text, n, 10)
}

func (o *object) list(name string, values []string) {
	o.name(name)
	o.text = append(o.text, '[')
	for _, value := range values {
		o.quote(value)
	}
	o.text = append(o.text, ']')
}

func (o *object) metadata(values map[string]json.RawMessage) {
	o.open("metadata")
	for _, name := range slices.Sorted(maps.Keys(values)) {
		// Only for ASCII is the order of bytes that of UTF-16.
		if strings.ContainsFunc(name, func(r rune) bool { return r >= utf8.RuneSelf }) {
			o.fail(errors.New("a name in the metadata is not ASCII"))
		}
		value := values[name]
		if !isPlainJSON(value) {
			var err error
			value, err = strictjson.Canonicalize(value)
			o.fail(err)
		}
		o.name(name)
		o.text = append(o.text, value...)
	}
	o.close()
}

// isPlainJSON reports whether value is a digit, or printable ASCII in quotes
// with no escape: canonical as it stands.
func isPlainJSON(value []byte) bool {
	n := len(value)
	if n < 2 {
		return n == 1 && '0' <= value[0] && value[0] <= '9'
	}
	return value[0] == '"' && value[n-1] == '"' &&
		!slices.ContainsFunc(value[1:n-1], func(c byte) bool { return c < ' ' || c > '~' || c == '"' || c == '\\' })
}
