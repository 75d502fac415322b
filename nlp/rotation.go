package nlp

// A RotationNotification says that a secret has a new version (§4.5). It comes
// over an open connection, by webhook, or in a [RotationList].
type RotationNotification struct {
	SecretRef string `json:"secret_ref"`
	// PreviousVersion and NewVersion have the form "v3".
	PreviousVersion string `json:"previous_version"`
	NewVersion      string `json:"new_version"`
	RotationID      string `json:"rotation_id"`
	GracePeriodEnds Time   `json:"grace_period_ends"`
	Reason          string `json:"reason,omitempty"`
	// RotatedAt is what [RotationQuery.Since] is compared with.
	RotatedAt Time `json:"rotated_at,omitzero"`
}

// A RotationQuery polls for rotations of secrets that the caller may use (§8.3).
type RotationQuery struct {
	// Since selects rotations at or after it, so a poller that passes the last
	// RotatedAt misses none, and drops repeats by RotationID. Zero: all.
	Since Time `json:"since,omitzero"`
	// Secrets holds glob patterns such as "api/*". Empty: all.
	Secrets []string `json:"secrets,omitempty"`
}

// A RotationList answers a [RotationQuery], oldest first.
type RotationList struct {
	Rotations []RotationNotification `json:"rotations"`
	// HasMore reports that later rotations did not fit.
	HasMore bool `json:"has_more,omitzero"`
}

func (n *RotationNotification) validate() error {
	return required("secret_ref", n.SecretRef, "new_version", n.NewVersion, "rotation_id", n.RotationID)
}
