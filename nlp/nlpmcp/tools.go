package nlpmcp

import "github.com/agentproto/agentproto/nlp"

type tool struct {
	name, description string
	readOnly          bool
	input             *schema
	request           func(arguments []byte) (nlp.Payload, error)
}

// A schema is the part of JSON Schema that the tools need.
type schema struct {
	Type        string   `json:"type"`
	Description string   `json:"description,omitempty"`
	Enum        []string `json:"enum,omitempty"`
	Items       *schema  `json:"items,omitempty"`
	Properties  fields   `json:"properties,omitzero"`
	Additional  *schema  `json:"additionalProperties,omitempty"`
	Required    []string `json:"required,omitempty"`
}

type fields map[string]*schema

func text(about string, values ...string) *schema {
	return &schema{Type: "string", Description: about, Enum: values}
}

func texts(about string, values ...string) *schema {
	return &schema{Type: "array", Description: about, Items: text("", values...)}
}

func textMap(about string) *schema {
	return &schema{Type: "object", Description: about, Additional: text("")}
}

func integer(about string) *schema { return &schema{Type: "integer", Description: about} }
func boolean(about string) *schema { return &schema{Type: "boolean", Description: about} }

func object(about string, properties fields, required ...string) *schema {
	return &schema{Type: "object", Description: about, Properties: properties, Required: required}
}

func tools() []tool {
	types := []string{"exec", "template", "inject_stdin", "inject_tempfile", "sdk_proxy", "delegate"}
	where := object("The project and environment in which to look for secrets.", fields{"project": text(""), "environment": text("")})
	delegated := fields{
		"secrets":              texts("The secrets that the other agent may use."),
		"actions":              texts("The action types that it may use them in.", types...),
		"max_uses":             integer("How many actions it may perform; at least 1."),
		"resource_constraints": object(`Limits by action type, such as {"exec": {"allowed_commands": ["kubectl apply *"]}}.`, nil),
	}
	return []tool{{
		name: "nl_execute_action",
		description: "Run a shell command, or write a file, that needs secrets. Put {{nl:NAME}} where a secret belongs, as in: " +
			"curl -H 'Authorization: Bearer {{nl:API_TOKEN}}' https://api.example.com. " +
			"The provider fills it in out of your sight, and returns the output with secrets redacted.",
		request: executeRequest,
		input: object("", fields{
			"action_type": text("exec runs a command. inject_stdin also pipes secret_ref to it, and inject_tempfile also writes file_refs to "+
				"temporary files. template writes a file. sdk_proxy calls an API that the provider knows. delegate has another agent act.", types...),
			"template":            text("The shell command, with placeholders; for the type template, the content of the file."),
			"purpose":             text("Why this is needed, for the audit log."),
			"context":             where,
			"scope":               where,
			"timeout_ms":          integer("The time allowed: 30000 if absent, at most 600000."),
			"dry_run":             boolean("Only check that the action would be allowed."),
			"secret_ref":          text("inject_stdin: the placeholder of the secret to pipe in."),
			"file_refs":           textMap(`inject_tempfile: {"KEY_FILE": "{{nl:SSH_KEY}}"} makes {{nl:KEY_FILE}} in the command the path of a file that holds SSH_KEY.`),
			"template_path":       text("template: a file to read in place of template."),
			"output_path":         text("template: where to write the file."),
			"provider":            text("sdk_proxy: whose API to call."),
			"service":             text("sdk_proxy: which service."),
			"operation":           text("sdk_proxy: which operation."),
			"parameters":          object("sdk_proxy: the operation's parameters.", nil),
			"credentials_ref":     text("sdk_proxy: the placeholder of the secret to call with."),
			"delegate_to":         text("delegate: the other agent's URI."),
			"delegated_action":    object(`delegate: the action, such as {"type": "exec", "template": "..."}.`, nil),
			"delegation_scope":    object("delegate: what the other agent may use.", delegated),
			"approval_token":      text("A person's approval, where the grant asks for one."),
			"delegation_token_id": text("A delegation that another agent made to you, to act under."),
			"token_binding_key":   text("The key that came with that delegation."),
		}, "action_type"),
	}, {
		name: "nl_list_secrets", description: "List the names of the secrets that you may use in {{nl:NAME}} placeholders. Values are never shown.",
		readOnly: true, request: listRequest, input: object("", fields{"scope": where}),
	}, {
		name: "nl_check_access", description: "Check whether you may use a secret now, without using it.",
		readOnly: true, request: asPayload[nlp.AccessCheck],
		input: object("", fields{
			"secret_name": text("The secret's name."), "action_type": text("How it would be used: exec if absent.", types...), "context": where,
		}, "secret_name"),
	}, {
		name: "nl_get_agent", description: "Get an agent's identity document: its capabilities, scope, trust level and expiry.",
		readOnly: true, request: asPayload[nlp.AgentGet], input: object("", fields{"instance_id": text("The agent: yourself if absent.")}),
	}, {
		name: "nl_discover", description: "Get the action types, limits and features that the provider supports.",
		readOnly: true, request: asPayload[nlp.DiscoveryRequest], input: object("", fields{}),
	}, {
		name: "nl_create_delegation", description: "Let another agent use some of your secrets for a short time. Pass it the token_id and token_binding_key.",
		request: delegationRequest,
		input: object("", fields{
			"subject":             text("The other agent's URI."),
			"subject_instance_id": text("The one instance of that agent that may use the token."),
			"scope":               object("What it may do.", delegated, "secrets", "actions", "max_uses"),
			"ttl_seconds":         integer("How long the token lasts."),
			"parent_token_id":     text("A delegation made to you, of which this passes on a part."),
			"token_binding_key":   text("The key that came with that delegation."),
		}, "subject", "scope"),
	}, {
		name: "nl_revoke_delegation", description: "Withdraw a delegation that you made, and all that were made from it.",
		request: asPayload[nlp.DelegationRevoke], input: object("", fields{"token_id": text(""), "reason": text("")}, "token_id"),
	}, {
		name: "nl_register_agent", description: "Register a new agent instance. For administrators only.",
		request: asPayload[nlp.AgentRegister],
		input: object("", fields{
			"agent_uri":       text("Such as nl://example.com/deploy-bot/1.0.0."),
			"organization_id": text(""),
			"agent_type":      text("Such as coding_assistant, autonomous_executor, orchestrator or ci_cd_pipeline."),
			"capabilities":    texts("The action types that it may request.", types...),
			"scope": object("The most that any grant can give it.",
				fields{"projects": texts(""), "environments": texts(""), "categories": texts(""), "secret_patterns": texts("")}),
			"delegated_by":        object("Who authorized it.", fields{"type": text("", "human", "agent"), "identifier": text("")}),
			"session_context":     textMap("Its repository, branch and the like."),
			"requested_ttl_hours": integer("How long its identity lasts."),
		}, "agent_uri", "organization_id", "agent_type", "capabilities"),
	}, {
		name: "nl_revoke_agent", description: "Revoke an agent or a scope grant for good, with its delegations. For administrators only.",
		request: asPayload[nlp.RevocationRequest],
		input: object("", fields{
			"agent_uri":    text("Revoke every instance of this agent."),
			"instance_id":  text("Revoke this one instance."),
			"grant_id":     text("Revoke this scope grant."),
			"reason":       text("", "compromised", "decommissioned", "policy_violation", "administrative"),
			"scope":        text("Whether federation partners are told: local if absent.", "local", "federated", "global"),
			"propagate_to": texts("The partners to tell, for the scope federated."),
		}),
	}, {
		name: "nl_query_audit", description: "Search the audit log. For administrators only.",
		readOnly: true, request: asPayload[nlp.AuditQuery],
		input: object("", fields{
			"agent_uri": text(""), "target": text("A secret's name."), "correlation_id": text(""), "platform": text(""),
			"result":     text("", "success", "denied", "blocked", "error", "timeout"),
			"time_range": object("Times in UTC, such as 2026-02-08T10:30:00.000Z.", fields{"from": text(""), "to": text("")}),
			"page":       integer("Counts from 1."), "page_size": integer("50 if absent, at most 100."),
		}),
	}}
}
