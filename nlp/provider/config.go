package provider

import (
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"log/slog"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/detect"
)

// A Config configures a [Provider]. The zero Config keeps its state in memory,
// and serves nobody until [Admin] registers an agent. Do not change what a
// Config refers to after [New].
type Config struct {
	// Organization is the one organization_id that is served. Empty: "local".
	Organization string
	// Domain is the provider's trust domain, and the platform that its audit
	// entries name. Empty: "localhost".
	Domain string
	// Admins maps each administrator's name to a random credential of at least
	// 32 bytes, for use over a transport. Nil: only [Provider.Admin] administers.
	Admins map[string]nlp.Credential

	// Store holds all state. Nil: [NewMemoryStore]. With a Store, Signer and
	// AuditKeys are required, since what they sign outlives the process.
	Store Store
	// Signer signs delegation tokens, checkpoints and messages to partners: an
	// ECDSA P-256 or P-384, Ed25519 or RSA key. Nil: a new P-256 key.
	Signer crypto.Signer
	// AuditKeys authenticate the audit log. The first is for new entries; keep
	// earlier ones after it for as long as their entries. Nil: a new key.
	AuditKeys []AuditKey

	// Issuers are the vendors whose attestations raise an agent to L2.
	Issuers []Issuer
	// RequireAttestation refuses the actions of any agent below L2 whose type
	// is not "human", as standard conformance asks (chapter 01 §12.2).
	RequireAttestation bool
	// HTTPClient fetches the Issuers' keys. Nil: [http.DefaultClient].
	HTTPClient *http.Client
	// RequireTokenBinding gives every delegation token a binding key (chapter
	// 07 §3.4). Otherwise only a token that several instances may use has one.
	RequireTokenBinding bool

	Exec ExecConfig
	// Defense is checked before every action. Zero: the standard deny rules.
	// Its OnChange is called after the change has been audited.
	Defense defense.Config
	// Detection scores agents. Zero: incidents are recorded and reported, and
	// restrict only an agent that touches a honeypot.
	// Its Store and Now are always the provider's, and its Respond is called
	// after the provider's own response.
	Detection detect.Config

	// Backends resolve references of the form name://path, by name.
	Backends map[string]Backend
	// SDKs serve sdk_proxy actions, by the action's Provider.
	SDKs map[string]SDKHandler
	// Webhooks are told of rotations.
	Webhooks []Webhook
	// Partners are the other organizations that this one federates with.
	Partners []Partner

	Limits Limits
	// Logger never gets a secret. Nil: silent.
	Logger *slog.Logger
	// OnEvent, if set, is called concurrently, and must neither block nor call
	// the Provider.
	OnEvent func(Event)
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// An ExecConfig says how commands run.
type ExecConfig struct {
	// Shell is a POSIX shell. Empty: /bin/sh.
	Shell string
	// Dir is the working directory. Empty: the provider's.
	Dir string
	// Env adds to a minimal environment: NAME=value, or NAME to pass on the
	// provider's own.
	Env []string
	// User is a name or uid[:gid] to run commands as, which needs root. Empty:
	// the provider's own user, so that commands can read all that it can.
	User string
	// AllowSetuid lets commands gain privileges, as through sudo. Only on Linux
	// are they otherwise kept from it.
	AllowSetuid bool
	// KillAfter is how long a command that has timed out has between SIGTERM and
	// SIGKILL, at most one minute. Zero: five seconds.
	KillAfter time.Duration
	// TempDir is where the private directory for secret files is made. Empty:
	// /dev/shm where there is one, else [os.TempDir].
	TempDir string
	// FileLifetime bounds the life of an inject_tempfile file. Zero: one minute.
	FileLifetime time.Duration
	// TemplateDir is the directory that template_path may read from. Empty:
	// only template_content is served.
	TemplateDir string
}

// A Backend returns the secret at path in an external store, in a slice that
// the provider wipes. For an unknown path it returns [ErrNotFound]. It is
// called concurrently, and only after the action has been authorized.
type Backend func(ctx context.Context, path string) ([]byte, error)

// An SDKHandler performs an sdk_proxy action in this process, and returns a
// JSON result. The result and the text of an error reach the agent, redacted.
// It is called concurrently, and must return when ctx ends.
type SDKHandler func(ctx context.Context, call SDKCall) (json.RawMessage, error)

// An SDKCall is an authorized sdk_proxy action. The agent chose Service,
// Operation and Parameters, so the handler decides which it serves.
type SDKCall struct {
	Service, Operation string
	Parameters         json.RawMessage
	// SecretName is the whole name of the secret in Credential.
	SecretName string
	Credential nlp.Credential
	// AgentURI and InstanceID are those of the agent that sent the action. A
	// partner's agent may have any URI; its ID is domain/instance.
	AgentURI, InstanceID string
}

// Limits bound what a [Provider] takes on. A zero field has its default.
type Limits struct {
	// Running is how many actions may run at once. Default 256.
	Running int
	// SecretsPerAction bounds the references in one action, and the secrets in
	// one delegation. Default 64.
	SecretsPerAction int
	// WatchedSecrets is how many stored secrets, newest first, are looked for
	// in all output and audit entries, besides an action's own. Their values
	// stay in memory. Default 1000; negative: none.
	WatchedSecrets int
	// AgentLifetime is the longest that an identity is issued for. Default 90 days.
	AgentLifetime time.Duration
	// AgentIdle suspends an agent that has sent nothing for this long, to
	// within a minute. Default: never.
	AgentIdle time.Duration
	// ApprovalLifetime is how long an approval waits to be used. Default 15 minutes.
	ApprovalLifetime time.Duration
	// DelegationDepth is the longest chain of tokens. Default 3; negative: no delegation.
	DelegationDepth int
	// DelegationLifetime is the longest life of a token. Default 1 hour.
	DelegationLifetime time.Duration
	// ClockSkew is the tolerance for attestations and binding proofs. Default 30 seconds.
	ClockSkew time.Duration
	// CheckpointInterval is the time between [EventCheckpoint] events while
	// the audit log grows. Default 1 hour.
	CheckpointInterval time.Duration
}

func (l Limits) withDefaults() (Limits, error) {
	if min(l.Running, l.SecretsPerAction) < 0 ||
		min(l.AgentLifetime, l.AgentIdle, l.ApprovalLifetime, l.DelegationLifetime, l.ClockSkew, l.CheckpointInterval) < 0 {
		return l, configError("of Limits, only WatchedSecrets and DelegationDepth may be negative")
	}
	if l.DelegationDepth > maxChain {
		return l, configError("Limits.DelegationDepth is at most %d", maxChain)
	}
	return Limits{
		Running:            cmp.Or(l.Running, 256),
		SecretsPerAction:   cmp.Or(l.SecretsPerAction, 64),
		WatchedSecrets:     cmp.Or(l.WatchedSecrets, 1000),
		AgentLifetime:      cmp.Or(l.AgentLifetime, 90*24*time.Hour),
		AgentIdle:          l.AgentIdle,
		ApprovalLifetime:   cmp.Or(l.ApprovalLifetime, 15*time.Minute),
		DelegationDepth:    cmp.Or(l.DelegationDepth, 3),
		DelegationLifetime: cmp.Or(l.DelegationLifetime, time.Hour),
		ClockSkew:          cmp.Or(l.ClockSkew, 30*time.Second),
		CheckpointInterval: cmp.Or(l.CheckpointInterval, time.Hour),
	}, nil
}

func configError(format string, args ...any) error {
	return nlp.Errorf(nlp.ErrConfig, format, args...)
}
