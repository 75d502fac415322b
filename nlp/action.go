package nlp

import (
	"encoding/json"
	"time"
)

// An ActionType says how an action uses its secrets (chapter 02 §5).
type ActionType string

// The action types.
const (
	ActionExec           ActionType = "exec"
	ActionTemplate       ActionType = "template"
	ActionInjectStdin    ActionType = "inject_stdin"
	ActionInjectTempfile ActionType = "inject_tempfile"
	ActionSDKProxy       ActionType = "sdk_proxy"
	ActionDelegate       ActionType = "delegate"
)

// The time that an action may take (chapter 02 §6.2.3).
const (
	DefaultActionTimeout = 30 * time.Second
	MaxActionTimeout     = 10 * time.Minute
)

// maxActionNesting bounds delegate actions within delegate actions.
const maxActionNesting = 8

// An AgentRef says which agent sends a request.
type AgentRef struct {
	AgentURI   string `json:"agent_uri"`
	InstanceID string `json:"instance_id"`
	// Attestation is a JWT from the agent's platform (chapter 01 §8).
	Attestation string `json:"attestation,omitempty"`
}

// An ActionRequest asks the provider to perform an action (chapter 02 §6).
type ActionRequest struct {
	// RequestID makes the action idempotent across message IDs (§5.4.3). A
	// [Server] sets an empty one to the message ID.
	RequestID string `json:"request_id,omitempty"`
	// Agent must name the caller. A [Server] refuses any other agent with
	// [ErrInvalidAgent], and fills in what is left empty.
	Agent  AgentRef `json:"agent"`
	Action Action   `json:"action"`
	// DelegationTokenID presents a delegation that was made to the agent.
	DelegationTokenID string `json:"delegation_token_id,omitempty"`
	// BindingProof is [BindingProof] of that token at the message's timestamp.
	BindingProof string `json:"binding_proof,omitempty"`
	// BindingKey is never sent: a [Client] makes BindingProof from it.
	BindingKey Credential `json:"-"`
}

// An Action is something to do with secrets that the agent names but never sees.
type Action struct {
	Type ActionType `json:"type"`

	// Template is the shell command of an exec action.
	Template string `json:"template,omitempty"`

	// A template action renders TemplateContent, or the file at TemplatePath,
	// to OutputPath.
	TemplateContent string `json:"template_content,omitempty"`
	TemplatePath    string `json:"template_path,omitempty"`
	OutputPath      string `json:"output_path,omitempty"`

	// Command is the shell command of inject_stdin and inject_tempfile.
	Command string `json:"command,omitempty"`
	// SecretRef is what inject_stdin writes to the command's standard input.
	SecretRef string `json:"secret_ref,omitempty"`
	// FileRefs maps a placeholder name in Command to the secret that
	// inject_tempfile writes to a file; the placeholder stands for its path.
	FileRefs map[string]string `json:"file_refs,omitempty"`

	// An sdk_proxy action calls Operation of a Provider's Service with
	// Parameters, a JSON object, under the secret that CredentialsRef names.
	Provider       string          `json:"provider,omitempty"`
	Service        string          `json:"service,omitempty"`
	Operation      string          `json:"operation,omitempty"`
	Parameters     json.RawMessage `json:"parameters,omitzero"`
	CredentialsRef string          `json:"credentials_ref,omitempty"`

	// A delegate action has the agent DelegateTo perform DelegatedAction.
	DelegateTo      string           `json:"delegate_to,omitempty"`
	DelegatedAction *Action          `json:"delegated_action,omitzero"`
	DelegationScope *DelegationScope `json:"delegation_scope,omitzero"`

	// Context holds "project" and "environment", which guide the lookup of
	// short references, and whatever else a grant's conditions name.
	Context map[string]string `json:"context,omitempty"`
	// Purpose goes into the audit log.
	Purpose string `json:"purpose,omitempty"`
	// ApprovalToken shows that a person has approved the action (chapter 02 §8.4.1).
	ApprovalToken string `json:"approval_token,omitempty"`
	// TimeoutMS is in milliseconds. Zero: [DefaultActionTimeout].
	TimeoutMS int64 `json:"timeout_ms,omitzero"`
	// DryRun checks the action without reading a secret or running anything.
	DryRun bool `json:"dry_run,omitzero"`
}

// Timeout returns how long the action may take.
func (a *Action) Timeout() time.Duration {
	if a.TimeoutMS <= 0 {
		return DefaultActionTimeout
	}
	return time.Duration(min(a.TimeoutMS, MaxActionTimeout.Milliseconds())) * time.Millisecond
}

// Validate checks that the action has what its type needs. The error is
// [ErrUnknownActionType] or [ErrMalformed]. It does not look at placeholders.
func (a *Action) Validate() error {
	for range maxActionNesting {
		if err := a.validateOne(); err != nil || a.Type != ActionDelegate {
			return err
		}
		a = a.DelegatedAction
	}
	return Errorf(ErrMalformed, "delegate actions are nested more than %d deep", maxActionNesting)
}

func (a *Action) validateOne() error {
	if a.TimeoutMS < 0 || a.TimeoutMS > MaxActionTimeout.Milliseconds() {
		return Errorf(ErrMalformed, "action.timeout_ms must be between 0 and %d", MaxActionTimeout.Milliseconds())
	}
	switch a.Type {
	case "":
		return missing("action.type")
	case ActionExec:
		return required("action.template", a.Template)
	case ActionTemplate:
		if (a.TemplateContent == "") == (a.TemplatePath == "") {
			return Errorf(ErrMalformed, "a template action needs either template_content or template_path")
		}
		return nil
	case ActionInjectStdin:
		return required("action.command", a.Command, "action.secret_ref", a.SecretRef)
	case ActionInjectTempfile:
		if len(a.FileRefs) == 0 {
			return missing("action.file_refs")
		}
		return required("action.command", a.Command)
	case ActionSDKProxy:
		if len(a.Parameters) > 0 && !isObject(a.Parameters) && string(a.Parameters) != "null" {
			return Errorf(ErrMalformed, "action.parameters must be an object")
		}
		return required("action.provider", a.Provider, "action.service", a.Service,
			"action.operation", a.Operation, "action.credentials_ref", a.CredentialsRef)
	case ActionDelegate:
		if a.DelegatedAction == nil {
			return missing("action.delegated_action")
		}
		if a.DelegationScope == nil {
			return missing("action.delegation_scope")
		}
		return required("action.delegate_to", a.DelegateTo)
	}
	return Errorf(ErrUnknownActionType, "unknown action type %s", quote(string(a.Type), 64))
}

// An AccessCheck asks whether the caller could use a secret now, as a dry run
// would, but with no command. It backs the MCP tool nl_check_access. The reply
// is an [ActionResponse] with [StatusDryRunOK] or the reason for refusal.
type AccessCheck struct {
	SecretName string `json:"secret_name"`
	// ActionType is how the secret would be used. Empty: [ActionExec].
	ActionType ActionType        `json:"action_type,omitempty"`
	Context    map[string]string `json:"context,omitempty"`
}

// A SecretQuery asks for the names of the secrets that the caller may use. It
// backs the MCP tool nl_list_secrets. An empty field matches all.
type SecretQuery struct {
	Project     string `json:"project,omitempty"`
	Environment string `json:"environment,omitempty"`
}

// A SecretList holds references to secrets, never their values.
type SecretList struct {
	Secrets []string `json:"secrets"`
}

func (r *ActionRequest) validate() error {
	if len(r.RequestID) > maxIDLength {
		return Errorf(ErrMalformed, "request_id is longer than %d bytes", maxIDLength)
	}
	return r.Action.Validate()
}

func (c *AccessCheck) validate() error {
	switch c.ActionType {
	case "", ActionExec, ActionTemplate, ActionInjectStdin, ActionInjectTempfile, ActionSDKProxy, ActionDelegate:
		return required("secret_name", c.SecretName)
	}
	return Errorf(ErrUnknownActionType, "unknown action type %s", quote(string(c.ActionType), 64))
}
