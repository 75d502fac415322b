package defense

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

// A Category is the kind of thing that a [Rule] stops (§3.3).
type Category string

// The categories. EncodingEvasion, ShellExpansion and IndirectExecution refuse
// with [nlp.ErrEvasionDetected], and the others with [nlp.ErrActionBlocked].
const (
	DirectSecretAccess Category = "direct_secret_access"
	BulkExport         Category = "bulk_export"
	InternalFileAccess Category = "internal_file_access"
	EncodingEvasion    Category = "encoding_evasion"
	ShellExpansion     Category = "shell_expansion"
	EnvironmentDump    Category = "environment_dump"
	IndirectExecution  Category = "indirect_execution"
	Custom             Category = "custom"
)

// A Severity ranks a [Rule] for those who read refusals. It changes no decision.
type Severity string

// The severities.
const (
	Critical Severity = "critical"
	High     Severity = "high"
	Medium   Severity = "medium"
	Low      Severity = "low"
)

// A Rule is a deny rule (§3.1, §4.2). In your own, every field is required
// unless it has a default.
type Rule struct {
	// ID must not start with "NL-", which marks the standard rules.
	ID       string   `json:"rule_id"`
	Category Category `json:"category"`
	Severity Severity `json:"severity"`
	// Patterns are RE2, and ignore case unless they start with (?-i). Each is
	// searched for in the whole action and in each command within it. A standard
	// rule that looks at a command's structure alone has none.
	Patterns    []string `json:"patterns"`
	Description string   `json:"description"`
	// Alternative tells the agent what to do instead.
	Alternative string `json:"safe_alternative"`
	// Example shows the alternative. Empty: a general one.
	Example string `json:"example,omitempty"`
	// AppliesTo lists action types. Empty: all.
	AppliesTo []nlp.ActionType `json:"applies_to,omitempty"`

	// Attack is what a match is reported as. Empty: by Category.
	Attack detect.Attack `json:"attack_type,omitempty"`
	// Monitor reports a match and lets the action run (chapter 06 §4.1).
	Monitor bool `json:"monitor,omitzero"`

	Organization string `json:"organization_id,omitempty"`
	// CreatedBy is a person, as in "human:admin@example.com".
	CreatedBy string    `json:"created_by,omitempty"`
	CreatedAt time.Time `json:"created_at,omitzero"`
	// ExpiresAt ends the rule. Zero: never.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// Matches tries the rule's patterns on a shell command, without enforcing
// anything (§4.4). Only Patterns need be set.
func (r Rule) Matches(command string) (bool, error) {
	patterns, err := compilePatterns(r.Patterns, ignoreCase)
	if err != nil {
		return false, configError("rule %q: %v", r.ID, err)
	}
	if err := checkLength(command); err != nil {
		return false, err
	}
	views := inspect(&nlp.Action{Type: nlp.ActionExec, Template: command}, knowledge{}).views
	return slices.ContainsFunc(patterns, func(p *regexp.Regexp) bool { return slices.ContainsFunc(views, p.MatchString) }), nil
}

func (r Rule) clone() Rule {
	r.Patterns, r.AppliesTo = slices.Clone(r.Patterns), slices.Clone(r.AppliesTo)
	return r
}

func (r *Rule) expired(now time.Time) bool { return !r.ExpiresAt.IsZero() && !now.Before(r.ExpiresAt) }

// fault returns what is wrong with a custom rule, apart from its patterns.
func (r *Rule) fault() string {
	_, known := categories[r.Category]
	switch {
	case !known:
		return `category must be "custom" or one of the seven standard ones`
	case !slices.Contains([]Severity{Critical, High, Medium, Low}, r.Severity):
		return "severity must be critical, high, medium or low"
	case blank(r.Description) || blank(r.Alternative):
		return "description and safe_alternative are required"
	case r.Attack != "" && !r.Attack.Valid():
		return "attack_type must be T1 to T11, or start with TX-"
	case blank(r.Organization) || r.CreatedAt.IsZero():
		return "organization_id and created_at are required"
	case !strings.HasPrefix(r.CreatedBy, "human:") || blank(r.CreatedBy[len("human:"):]):
		return `created_by must name a person, as in "human:admin@example.com"`
	case !r.ExpiresAt.IsZero() && !r.ExpiresAt.After(r.CreatedAt):
		return "expires_at must be after created_at"
	}
	return typesFault(r.AppliesTo)
}

func blank(s string) bool { return strings.TrimSpace(s) == "" }

var actionTypes = []nlp.ActionType{
	nlp.ActionExec, nlp.ActionTemplate, nlp.ActionInjectStdin, nlp.ActionInjectTempfile, nlp.ActionSDKProxy, nlp.ActionDelegate,
}

// typesFault refuses a misspelt type, which would switch a rule off unnoticed.
func typesFault(types []nlp.ActionType) string {
	for _, t := range types {
		if !slices.Contains(actionTypes, t) && !isCall(t) {
			return "applies_to may list exec, template, inject_stdin, inject_tempfile, sdk_proxy and delegate"
		}
	}
	return ""
}

// isCall reports the names that §2.4 has for what chapter 02 calls sdk_proxy.
func isCall(t nlp.ActionType) bool { return t == "tool_call" || t == "api_call" }

func appliesTo(types []nlp.ActionType, t nlp.ActionType) bool {
	return len(types) == 0 || slices.Contains(types, t) || t == nlp.ActionSDKProxy && slices.ContainsFunc(types, isCall)
}
