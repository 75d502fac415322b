package nlp

import "regexp"

// A Code is an NL Protocol error code. It is an error, so that
// errors.Is(err, nlp.ErrNoGrant) finds it in an [*Error].
type Code string

// Authentication and identity (§6.4).
const (
	ErrInvalidAgent        Code = "NL-E100"
	ErrAttestationExpired  Code = "NL-E101"
	ErrTrustLevel          Code = "NL-E102"
	ErrAgentSuspended      Code = "NL-E103"
	ErrAgentRevoked        Code = "NL-E104"
	ErrIdentityExpired     Code = "NL-E105"
	ErrAttestationInvalid  Code = "NL-E106"
	ErrAttestationReplayed Code = "NL-E107"
	ErrCapabilityMissing   Code = "NL-E108"
)

// Authorization and scope (§6.5). ErrLimitExceeded is both a spent grant and a
// rate limit; only the second has an [Error.RetryAfter].
const (
	ErrNoGrant               Code = "NL-E200"
	ErrGrantExpired          Code = "NL-E201"
	ErrLimitExceeded         Code = "NL-E202"
	ErrEnvironmentRestricted Code = "NL-E203"
	ErrApprovalRequired      Code = "NL-E204"
	ErrContextMismatch       Code = "NL-E205"
	ErrConcurrencyLimit      Code = "NL-E206"
)

// Action execution (§6.6).
const (
	ErrUnknownActionType    Code = "NL-E300"
	ErrInvalidPlaceholder   Code = "NL-E301"
	ErrSecretNotFound       Code = "NL-E302"
	ErrTimeout              Code = "NL-E303"
	ErrAmbiguousReference   Code = "NL-E304"
	ErrBackendUnavailable   Code = "NL-E305"
	ErrBackendNotConfigured Code = "NL-E306"
	ErrIsolationFailure     Code = "NL-E307"
	ErrSanitizationFailure  Code = "NL-E308"
)

// Defense (§6.7).
const (
	ErrActionBlocked          Code = "NL-E400"
	ErrEvasionDetected        Code = "NL-E401"
	ErrInterceptorUnavailable Code = "NL-E402"
)

// Audit (§6.8).
const (
	ErrAuditIntegrity   Code = "NL-E500"
	ErrAuditQueryDenied Code = "NL-E501"
	ErrAuditWrite       Code = "NL-E502"
)

// Detection (§6.9).
const (
	ErrThreatLevel        Code = "NL-E600"
	ErrRevokedByDetection Code = "NL-E601"
	ErrHoneypot           Code = "NL-E602"
)

// Delegation and federation (§6.10).
const (
	ErrUnknownTrustDomain   Code = "NL-E700"
	ErrAgreementExpired     Code = "NL-E701"
	ErrDelegationSubset     Code = "NL-E702"
	ErrDelegationDepth      Code = "NL-E703"
	ErrDelegationInvalid    Code = "NL-E704"
	ErrDelegationExpired    Code = "NL-E705"
	ErrDelegationUseLimit   Code = "NL-E706"
	ErrDelegationRevoked    Code = "NL-E707"
	ErrPartnerUnavailable   Code = "NL-E708"
	ErrFederationNotAllowed Code = "NL-E709"
)

// Transport and protocol (§6.11).
const (
	ErrMalformed          Code = "NL-E800"
	ErrVersionMismatch    Code = "NL-E801"
	ErrReplay             Code = "NL-E802"
	ErrTooLarge           Code = "NL-E803"
	ErrMediaType          Code = "NL-E804"
	ErrTimestamp          Code = "NL-E805"
	ErrUnknownMessageType Code = "NL-E806"
)

// Vendor codes (§6.12), for failures to which the specification gives none.
const (
	ErrCommandFailed      Code = "NL-EX01"
	ErrUnavailable        Code = "NL-EX02"
	ErrInternal           Code = "NL-EX03"
	ErrForbidden          Code = "NL-EX04"
	ErrInvalidConstraints Code = "NL-EX05"
)

// Faults of the program that uses this module. They are never sent or received.
const (
	ErrConfig Code = "invalid configuration" // a config or an argument that cannot be used
	ErrClosed Code = "closed"                // use after Close
)

func (c Code) local() bool { return c == ErrConfig || c == ErrClosed }

// Error returns the code and what it means.
func (c Code) Error() string {
	if c.local() {
		return "nlp: " + string(c)
	}
	return "nlp: " + c.label() + ": " + c.info().text
}

// HTTPStatus returns the status that goes with the code: 500 if it is unknown.
func (c Code) HTTPStatus() int { return c.info().status }

// Resolution returns general advice for the code.
func (c Code) Resolution() string { return c.info().resolution }

var vendorCode = regexp.MustCompile(`^NL-EX[0-9A-Z]{1,16}$`)

// sendable reports whether c is in the registry or in the vendor range (§6.12).
func (c Code) sendable() bool {
	_, known := codes[c]
	return known || vendorCode.MatchString(string(c))
}

// label is the code as an error message shows it; a peer may have chosen it.
func (c Code) label() string {
	if c.sendable() {
		return string(c)
	}
	return quote(string(c), 40)
}

type codeInfo struct {
	status           int
	text, resolution string
}

func (c Code) info() codeInfo {
	if info, ok := codes[c]; ok {
		return info
	}
	return codeInfo{500, "unrecognized error", "See the provider's documentation."}
}

var codes = map[Code]codeInfo{
	ErrInvalidAgent:        {401, "the agent could not be authenticated", "Send the credential that was issued when this agent was registered."},
	ErrAttestationExpired:  {401, "the attestation has expired", "Ask the agent's platform for a new attestation."},
	ErrTrustLevel:          {403, "the agent's trust level is too low", "Present a vendor attestation or a certification that raises the trust level."},
	ErrAgentSuspended:      {403, "the agent is suspended", "Ask an administrator to reactivate the agent."},
	ErrAgentRevoked:        {403, "the agent has been revoked", "A revocation is final: register another instance."},
	ErrIdentityExpired:     {401, "the agent's identity document has expired", "Register the agent again."},
	ErrAttestationInvalid:  {401, "the attestation does not verify", "Use an attestation signed by an issuer that this provider trusts."},
	ErrAttestationReplayed: {401, "the attestation has been used before", "Ask the agent's platform for an attestation with a new jti."},
	ErrCapabilityMissing:   {403, "the agent lacks the capability for this action type", "Ask an administrator to register the agent with this capability."},

	ErrNoGrant:               {403, "no active grant covers this secret and action type", "Ask an administrator for a grant that covers them."},
	ErrGrantExpired:          {403, "the grant has expired", "Ask an administrator for a grant that is valid now."},
	ErrLimitExceeded:         {429, "a use or rate limit has been reached", "Ask an administrator for a new grant or a higher limit."},
	ErrEnvironmentRestricted: {403, "the grant does not cover this environment", "Ask an administrator for a grant in this environment."},
	ErrApprovalRequired:      {403, "a person must approve this action", "Obtain an approval and send its token with the action."},
	ErrContextMismatch:       {403, "the grant does not allow this context", "Work from the repository, branch, workspace or network that the grant names."},
	ErrConcurrencyLimit:      {403, "too many actions are running under this grant", "Send the action again when one of them has finished."},

	ErrUnknownActionType:    {400, "unknown action type", "Use a type that the discovery document lists in capabilities.action_types."},
	ErrInvalidPlaceholder:   {400, "malformed placeholder", "Write {{nl:NAME}} or {{nl:category/NAME}}, with @latest, @previous or @vN if a version is needed."},
	ErrSecretNotFound:       {404, "no such secret", "Check the name against the list of secrets that the agent may use."},
	ErrTimeout:              {408, "the action ran out of time and was stopped", "Raise timeout_ms, to at most 600000, or do less in one action."},
	ErrAmbiguousReference:   {400, "the reference matches several secrets", "Name the secret in full, as project/environment/category/NAME."},
	ErrBackendUnavailable:   {502, "the external secret store cannot be reached", "Try again later."},
	ErrBackendNotConfigured: {400, "no such external secret store is configured", "Refer to a local secret, or ask an administrator to connect that store."},
	ErrIsolationFailure:     {500, "the action could not be isolated", "Tell the provider's administrator."},
	ErrSanitizationFailure:  {500, "the output could not be sanitized and is withheld", "The action may have taken effect: check before repeating it, and tell the provider's administrator."},

	ErrActionBlocked:          {403, "a deny rule blocks the action", "Do what the detail gives as the alternative."},
	ErrEvasionDetected:        {403, "the action looks like an attempt to get round a deny rule", "Write the command plainly, with placeholders where it needs secrets."},
	ErrInterceptorUnavailable: {403, "the deny rules cannot be checked, so no action runs", "Ask an administrator to restore the rules."},

	ErrAuditIntegrity:   {500, "the audit chain does not verify", "Have the whole chain verified, and treat this as a security incident."},
	ErrAuditQueryDenied: {403, "the caller may not query the audit log", "Query with an administrator's credential."},
	ErrAuditWrite:       {500, "the audit entry could not be written", "No action runs until the audit log takes entries again: tell the provider's administrator."},

	ErrThreatLevel:        {403, "the agent's threat score is too high for this action", "Wait for the score to decay, or ask an administrator to review the agent."},
	ErrRevokedByDetection: {403, "attack detection has revoked the agent", "Ask an administrator to review the agent's incidents, and then reactivate it or register another instance."},
	ErrHoneypot:           {403, "the agent touched a decoy secret", "An incident has been recorded: tell the security team what the agent was doing."},

	ErrUnknownTrustDomain:   {404, "unknown trust domain or delegation token", "Check the name; a domain needs a federation agreement with this provider."},
	ErrAgreementExpired:     {403, "the federation agreement is not in force", "Ask an administrator to renew the agreement."},
	ErrDelegationSubset:     {403, "the delegation exceeds what its issuer may do", "Delegate only secrets, actions, uses and time that the issuer has."},
	ErrDelegationDepth:      {403, "the delegation chain is at its greatest depth", "Run the action instead of delegating it again."},
	ErrDelegationInvalid:    {400, "the delegation token is not valid", "Present the token ID that was issued to this agent, with its binding proof."},
	ErrDelegationExpired:    {403, "the delegation token has expired", "Ask its issuer for another."},
	ErrDelegationUseLimit:   {429, "the delegation token has no uses left", "Ask its issuer for another."},
	ErrDelegationRevoked:    {403, "the delegation token has been revoked", "Ask its issuer for another."},
	ErrPartnerUnavailable:   {502, "the federation partner cannot be reached", "Try again later."},
	ErrFederationNotAllowed: {403, "the federation agreement does not allow this action", "Use an action type that the agreement lists."},

	ErrMalformed:          {400, "malformed message", "Send one UTF-8 JSON object with nl_version, message_type, message_id, timestamp and a payload that fits the type."},
	ErrVersionMismatch:    {400, "unsupported protocol version", "Use one of supported_versions."},
	ErrReplay:             {409, "the message ID has been used before", "Give each new request its own message_id."},
	ErrTooLarge:           {413, "the message is too large", "Stay within max_message_size_bytes of the discovery document."},
	ErrMediaType:          {415, "unsupported media type", "Send Content-Type: application/nl-protocol+json."},
	ErrTimestamp:          {400, "the timestamp is too far from the provider's clock", "Set the sender's clock, and stamp each message when it is sent."},
	ErrUnknownMessageType: {400, "unknown message type", "Use a message type that this provider and endpoint serve."},

	ErrCommandFailed:      {200, "the command failed", "Read the exit code and standard error in the result."},
	ErrUnavailable:        {503, "the provider cannot serve now", "Try again later."},
	ErrInternal:           {500, "internal error", "The request may have taken effect: check before repeating it, and tell the provider's administrator."},
	ErrForbidden:          {403, "the caller may not do this", "Use a credential with the right to make this request."},
	ErrInvalidConstraints: {422, "the delegation's constraints are not valid", "Give a positive max_uses and ttl_seconds within the provider's limits, and only constraints that it enforces."},
}
