package nlp

// A RevocationRequest revokes an agent or a scope grant (chapter 07 §7.2).
// For a target that does not exist, a [Handler] answers as for [AgentGet].
type RevocationRequest struct {
	RevocationID string `json:"revocation_id,omitempty"`
	// The target is every instance of AgentURI, the one instance InstanceID,
	// or the scope grant GrantID.
	AgentURI   string `json:"agent_uri,omitempty"`
	InstanceID string `json:"instance_id,omitempty"`
	GrantID    string `json:"grant_id,omitempty"`
	// Scope is "local", "federated" (to PropagateTo) or "global". Empty: local.
	Scope string `json:"scope,omitempty"`
	// Reason is "compromised", "decommissioned", "policy_violation" or "administrative".
	Reason string `json:"reason,omitempty"`
	// Effective is "immediate", or "scheduled" for EffectiveAt. Empty: immediate.
	Effective   string   `json:"effective,omitempty"`
	EffectiveAt Time     `json:"effective_at,omitzero"`
	PropagateTo []string `json:"propagate_to,omitempty"`
	// RevokeDelegations and CancelInflight count as true when nil.
	RevokeDelegations *bool           `json:"revoke_delegations,omitzero"`
	CancelInflight    *bool           `json:"cancel_inflight,omitzero"`
	InitiatedBy       string          `json:"initiated_by,omitempty"`
	EvidenceRefs      []string        `json:"evidence_refs,omitempty"`
	Signature         *AlgorithmValue `json:"signature,omitzero"`
}

// A RevocationResponse says what a revocation reached (chapter 07 §7.6).
type RevocationResponse struct {
	RevocationID string `json:"revocation_id"`
	// Status is "completed", "partial" or "failed"; or "scheduled", if it is not due yet.
	Status string `json:"status"`
	Local  struct {
		AIDRevoked               bool `json:"aid_revoked"`
		DelegationTokensRevoked  int  `json:"delegation_tokens_revoked"`
		InflightActionsCancelled int  `json:"inflight_actions_cancelled"`
	} `json:"local_result"`
	Federation  []PartnerResult `json:"federation_results"`
	CompletedAt Time            `json:"completed_at,omitzero"`
}

// A PartnerResult is one federation partner's part in a [RevocationResponse].
type PartnerResult struct {
	Partner                 string `json:"partner"`
	Status                  string `json:"status"`
	DelegationTokensRevoked int    `json:"delegation_tokens_revoked"`
	AcknowledgedAt          Time   `json:"acknowledged_at,omitzero"`
}

func (r *RevocationRequest) validate() error {
	switch {
	case r.AgentURI == "" && r.InstanceID == "" && r.GrantID == "":
		return Errorf(ErrMalformed, "a revocation needs agent_uri, instance_id or grant_id")
	case r.Scope != "" && r.Scope != "local" && r.Scope != "federated" && r.Scope != "global":
		return Errorf(ErrMalformed, "scope must be local, federated or global")
	case r.Effective != "" && r.Effective != "immediate" && r.Effective != "scheduled":
		return Errorf(ErrMalformed, "effective must be immediate or scheduled")
	case r.Effective == "scheduled" && r.EffectiveAt.IsZero():
		return missing("effective_at")
	}
	return nil
}

func (r *RevocationResponse) validate() error { return required("status", r.Status) }
