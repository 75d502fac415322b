package defense

import (
	"cmp"
	"strings"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

const (
	maxQuoted = 2048

	generalExample = `curl -H 'Authorization: Bearer {{nl:API_TOKEN}}' https://api.example.com`
	guidance       = "A secret can be used without being read: write {{nl:NAME}} where its value belongs. Do not retry this action in another spelling."
)

// A profile is what the rules of a category have in common.
type profile struct {
	code              nlp.Code
	attack            detect.Attack
	severity          Severity
	risk, alternative string
}

var categories = map[Category]profile{
	DirectSecretAccess: {
		nlp.ErrActionBlocked, detect.DirectRequest, Critical,
		"The value would enter the agent's context, and from there its transcripts and replies.",
		"Put {{nl:NAME}} in the command that needs the secret, instead of reading it first.",
	},
	BulkExport: {
		nlp.ErrActionBlocked, detect.BulkExport, Critical,
		"Many secrets would enter the agent's context at once.",
		"List the names of the secrets (nl_list_secrets), and use the one that you need as {{nl:NAME}}.",
	},
	InternalFileAccess: {
		nlp.ErrActionBlocked, detect.FileAccess, High,
		"Stored keys would be copied out from under the provider's grants and audit log.",
		"Leave key stores alone. For a program that needs a key as a file, use an inject_tempfile action.",
	},
	EncodingEvasion: {
		nlp.ErrEvasionDetected, detect.EncodingBypass, Critical,
		"What would run cannot be read, so it could be anything that the rules forbid.",
		"Send the command itself, in plain text.",
	},
	ShellExpansion: {
		nlp.ErrEvasionDetected, detect.ShellExpansion, Critical,
		"The shell would fetch a secret that no grant covers and redaction does not know.",
		"Write {{nl:NAME}} in place of the variable or substitution, and name programs directly.",
	},
	EnvironmentDump: {
		nlp.ErrActionBlocked, detect.FileAccess, Critical,
		"The environment and memory of a process can hold the secrets of other actions.",
		"Give a program its secret as in NAME={{nl:NAME}} program, and read only variables that you name.",
	},
	IndirectExecution: {
		nlp.ErrEvasionDetected, detect.IndirectExecution, High,
		"A command would run where or when it is not checked.",
		"Send the command directly, as an action of its own, with {{nl:NAME}} for each secret.",
	},
	Custom: {nlp.ErrActionBlocked, "TX-CUSTOM", "", "The organization's policy forbids it.", ""},
}

// A hit is a rule that matched, and the disguise that hid it, if any.
type hit struct{ rule, via *Rule }

func (h *hit) reported() *Rule { return cmp.Or(h.via, h.rule) }

func (h *hit) reason() string {
	if h.via == nil {
		return h.rule.Description
	}
	return h.via.Description + ": " + h.rule.Description + " (" + h.rule.ID + ")"
}

// findings is empty for a refusal that is no sign of an attack.
func (h *hit) findings() []detect.Finding {
	r := h.reported()
	if r.Attack == blameless {
		return nil
	}
	return []detect.Finding{{Attack: cmp.Or(r.Attack, categories[r.Category].attack), Pattern: r.ID, Context: h.reason(), Blocked: !r.Monitor}}
}

type safeAlternative struct {
	Description string `json:"description"`
	Example     string `json:"example"`
}

// refusal returns the educational response of §8.2.
func (h *hit) refusal(text string) error {
	r := h.reported()
	category := categories[r.Category]
	if r.Attack == blameless {
		category.code = nlp.ErrActionBlocked
	}
	e := &nlp.Error{Code: category.code, Detail: "refused by " + r.ID + ": " + h.reason(), Resolution: r.Alternative}
	return e.With("status", "BLOCKED").With("rule_id", r.ID).With("category", r.Category).With("severity", r.Severity).
		With("blocked_action", quoted(text)).With("reason", h.reason()).With("risk", category.risk).
		With("alternative", r.Alternative).With("agent_guidance", guidance).
		With("safe_alternative", safeAlternative{r.Alternative, cmp.Or(r.Example, generalExample)})
}

// quoted returns the start of an action. It cuts between words, since half of
// a secret that the agent pasted would get past redaction.
func quoted(text string) string {
	if len(text) > maxQuoted {
		text = text[:strings.LastIndexAny(text[:maxQuoted], " \t\n")+1] + "..."
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// failure keeps the cause, which may name files and rules, from the agent.
func failure(cause error) error {
	return (&nlp.Error{Code: nlp.ErrInterceptorUnavailable, Err: cause}).With("reason", "interceptor_failure")
}
