package approval

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/document"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// MaxPolicySize is the most bytes of JSON in a policy.
const MaxPolicySize = 64 << 10

const policyName = "auto-approval policy"

// A Policy is a principal's standing consent to a kind of transaction.
type Policy struct {
	// Name is for people. Required.
	Name string
	// Scope must be contained by the mandate's.
	Scope pap.Scope
	// MaxValue is the most that a transaction may be worth, in whatever unit
	// the principal and the orchestrator use. Empty: no limit.
	MaxValue json.Number
	// AllowAdditionalDisclosure is the opposite of zero_additional_disclosure,
	// so that the zero value is the draft's default.
	AllowAdditionalDisclosure bool
	// AuthoredAt is required.
	AuthoredAt time.Time
}

type policyJSON struct {
	Name           string          `json:"name"`
	Scope          *pap.Scope      `json:"scope"`
	MaxValue       json.RawMessage `json:"max_value"`
	ZeroAdditional *bool           `json:"zero_additional_disclosure"`
	AuthoredAt     typedTime       `json:"authored_at"`
}

// A typedTime is RFC 3339 as people and date(1) write it: a space may stand for
// the T, and the offset may lack its colon.
type typedTime time.Time

func (t typedTime) MarshalText() ([]byte, error) { return time.Time(t).MarshalText() }

func (t *typedTime) UnmarshalText(text []byte) error {
	s := strings.Replace(strings.ToUpper(strings.TrimSpace(string(text))), " ", "T", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if at, err := time.Parse(layout, s); err == nil {
			*t = typedTime(at)
			return nil
		}
	}
	return fmt.Errorf("%.40q is no time with a zone, such as 2026-03-15T16:00:00Z", text)
}

// ParsePolicy decodes a policy file. It refuses a member that it does not know,
// since a misspelt max_value would otherwise lift the limit.
func ParsePolicy(data []byte) (*Policy, error) {
	text, err := document.Text(policyName, data, MaxPolicySize)
	if err != nil {
		return nil, err
	}
	var wire policyJSON
	if err := strictjson.UnmarshalKnown(text, &wire); err != nil {
		return nil, fault.Wrap(pap.ErrMalformed, policyName, err)
	}
	if wire.Scope == nil || wire.Scope.Actions == nil {
		return nil, fault.New(pap.ErrMalformed, "13.4", "a policy needs scope.actions")
	}
	p := &Policy{
		Name: wire.Name, Scope: *wire.Scope, AuthoredAt: time.Time(wire.AuthoredAt),
		AllowAdditionalDisclosure: wire.ZeroAdditional != nil && !*wire.ZeroAdditional,
	}
	if string(wire.MaxValue) != "null" {
		p.MaxValue = json.Number(wire.MaxValue)
	}
	if err := p.check(); err != nil {
		return nil, err
	}
	return p, nil
}

// UnmarshalJSON is [ParsePolicy].
func (p *Policy) UnmarshalJSON(data []byte) error {
	parsed, err := ParsePolicy(data)
	if err == nil {
		*p = *parsed
	}
	return err
}

// MarshalJSON returns the form of section 13.4.
func (p Policy) MarshalJSON() ([]byte, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	data, err := strictjson.Marshal(policyJSON{
		Name: p.Name, Scope: &p.Scope, MaxValue: json.RawMessage(cmp.Or(p.MaxValue, "null")),
		ZeroAdditional: new(!p.AllowAdditionalDisclosure), AuthoredAt: typedTime(p.AuthoredAt.UTC()),
	})
	return data, fault.Wrap(pap.ErrMalformed, policyName, err)
}

func (p *Policy) check() error {
	if p == nil || p.Name == "" || p.AuthoredAt.IsZero() {
		return fault.New(pap.ErrMalformed, "13.4", "a policy needs a name and authored_at")
	}
	if slices.ContainsFunc(p.Scope.Actions, func(a pap.ScopeAction) bool { return !vocab.IsTerm(a.Action) }) {
		return fault.New(pap.ErrMalformed, "5.4.2", "each action of policy %.80q must be a type such as schema:PayAction", p.Name)
	}
	_, err := parseAmount("max_value", p.MaxValue)
	return err
}

// amountSyntax is a JSON number with no sign, short enough to compare at once.
var amountSyntax = regexp.MustCompile(`^(0|[1-9]\d{0,39})(\.\d{1,40})?([eE][+-]?\d{1,2})?$`)

// parseAmount reads a decimal exactly, where a float64 would round. It returns
// nil for an empty one.
func parseAmount(what string, n json.Number) (*big.Rat, error) {
	if n == "" {
		return nil, nil
	}
	if amountSyntax.MatchString(string(n)) {
		if amount, ok := new(big.Rat).SetString(string(n)); ok {
			return amount, nil
		}
	}
	return nil, fault.New(pap.ErrMalformed, "13.4", "%s %.80q is not a number such as 12.50, with no sign or quotes", what, n)
}
