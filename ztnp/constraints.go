package ztnp

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/internal/strictjson"
)

// Constraints limit what a Permit covers (section 16.7). The zero value limits nothing.
type Constraints struct {
	// Data, Actions and Tools list the data classes, verbs and tools covered,
	// matched exactly. A nil list covers all, and an empty one covers none.
	Data, Actions, Tools []string
	// RateLimit caps the subject's operations at one Requester, across all its
	// connections and Permits.
	RateLimit RateLimit
	// TTL ends the Permit this long after its issue, whatever its exp. Whole seconds.
	TTL time.Duration
	// Redaction names JSON members whose values must be kept out of output.
	Redaction []string
	// Custom holds constraints of other types. Each denies every operation unless
	// RequesterConfig.CustomConstraints has a handler for it.
	Custom map[string]json.RawMessage
}

// RateLimit allows Requests operations in any span of Per, which is whole seconds.
type RateLimit struct {
	Requests int
	Per      time.Duration
}

// Operation describes what is about to be done under a Permit. What it leaves
// unsaid is outside any constraint on that matter.
type Operation struct {
	Action string // the verb
	Tool   string
	// Data lists the data classes touched. Nil means unknown; for none, use an empty list.
	Data []string
	// Redacts promises that the output will go through [Constraints.Redact], or its like.
	Redacts bool
}

const maxRateRequests = 1_000_000

func (c *Constraints) check() *Error {
	seconds := func(d time.Duration) bool { return d > 0 && d%time.Second == 0 && d/time.Second <= math.MaxInt32 }
	if l := c.RateLimit; l != (RateLimit{}) && (l.Requests < 1 || l.Requests > maxRateRequests || !seconds(l.Per)) {
		return errorf(ErrPolicyIncomplete, "rate_limit needs 1 to %d requests, and per_seconds of 1 or more whole seconds", maxRateRequests)
	}
	if c.TTL != 0 && !seconds(c.TTL) {
		return errorf(ErrPolicyIncomplete, "ttl must be 1 or more whole seconds")
	}
	if err := checkUnreserved(c.Custom, "data", "actions", "tools", "rate_limit", "ttl", "redaction"); err != nil {
		return errorf(ErrPolicyIncomplete, "custom constraints: %v", err)
	}
	return nil
}

// covers checks the constraints that need no state.
func (c *Constraints) covers(op *Operation) *Error {
	var rs reasons
	if c.Actions != nil && !slices.Contains(c.Actions, op.Action) {
		rs.addf(ErrScopeViolation, "the Permit does not cover the action %.64q", op.Action)
	}
	if c.Tools != nil && !slices.Contains(c.Tools, op.Tool) {
		rs.addf(ErrScopeViolation, "the Permit does not cover the tool %.100q", op.Tool)
	}
	if c.Data != nil {
		if op.Data == nil {
			rs.addf(ErrScopeViolation, "the Permit limits data classes, and the operation's are unknown")
		}
		for _, class := range op.Data {
			if !slices.Contains(c.Data, class) {
				rs.addf(ErrScopeViolation, "the Permit does not cover the data class %.64q", class)
			}
		}
	}
	if len(c.Redaction) > 0 && !op.Redacts {
		rs.addf(ErrScopeViolation, "the Permit requires redaction, which the operation does not apply")
	}
	return rs.err
}

// Redact returns the JSON document with the value of each member named in
// c.Redaction, at any depth, replaced by "[redacted]". Input that is not JSON is
// an error that matches ErrMalformed.
func (c *Constraints) Redact(document []byte) ([]byte, error) {
	// The decoder's message could quote what is to be hidden.
	if strictjson.Check(document) != nil {
		return nil, errorf(ErrMalformed, "the output to redact is not one JSON value with unique names, within the limits of size and depth")
	}
	var out []byte
	var copied int64
	dec := jsontext.NewDecoder(bytes.NewBuffer(document))
	for {
		tok, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return append(out, document[copied:]...), nil
		}
		kind, index := dec.StackIndex(dec.StackDepth())
		if isName := kind == '{' && index%2 == 1; err == nil && isName && slices.Contains(c.Redaction, tok.String()) {
			out = append(append(out, document[copied:dec.InputOffset()]...), `:"`+redacted.Placeholder+`"`...)
			err = dec.SkipValue()
			copied = dec.InputOffset()
		}
		if err != nil {
			return nil, malformed(ErrMalformed, "the output to redact", err)
		}
	}
}

// The wire form of Constraints.
type (
	constraintClaims struct {
		registeredConstraints
		Custom map[string]json.RawMessage `json:",embed"`
	}
	registeredConstraints struct {
		Data      []string         `json:"data,omitzero"`
		Actions   []string         `json:"actions,omitzero"`
		Tools     []string         `json:"tools,omitzero"`
		RateLimit *rateLimitClaims `json:"rate_limit,omitzero"`
		TTL       *int32           `json:"ttl,omitzero"`
		Redaction []string         `json:"redaction,omitzero"`
	}
	rateLimitClaims struct {
		Requests int   `json:"requests"`
		Seconds  int32 `json:"per_seconds"`
	}
)

func (c *Constraints) wire() constraintClaims {
	w := constraintClaims{registeredConstraints{Data: c.Data, Actions: c.Actions, Tools: c.Tools, Redaction: c.Redaction}, c.Custom}
	if c.RateLimit != (RateLimit{}) {
		w.RateLimit = &rateLimitClaims{c.RateLimit.Requests, int32(c.RateLimit.Per / time.Second)}
	}
	if c.TTL != 0 {
		w.TTL = new(int32(c.TTL / time.Second))
	}
	return w
}

func (w constraintClaims) constraints() Constraints {
	c := Constraints{
		Data: w.Data, Actions: w.Actions, Tools: w.Tools, Redaction: w.Redaction, Custom: w.Custom,
		TTL: time.Duration(deref(w.TTL)) * time.Second,
	}
	if l := w.RateLimit; l != nil {
		c.RateLimit = RateLimit{l.Requests, time.Duration(l.Seconds) * time.Second}
		if c.RateLimit == (RateLimit{}) {
			c.RateLimit.Requests = -1 // present but empty: let check refuse it, not read it as absent
		}
	}
	return c
}
