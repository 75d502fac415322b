package provider

import "github.com/agentproto/agentproto/nlp"

// An EventKind says what an [Event] reports.
type EventKind string

// The kinds of event. Incidents are reported by [Config.Detection].
const (
	// EventAction is the end of any action, with its error if it has one.
	EventAction EventKind = "action"
	// EventApprovalRequired is an action that waits for [Admin.Approve].
	EventApprovalRequired EventKind = "approval_required"
	// EventLifecycle is a change of an agent's state.
	EventLifecycle EventKind = "lifecycle"
	// EventCheckpoint carries a checkpoint to publish somewhere that whoever
	// can write to the store cannot. It comes each [Limits.CheckpointInterval],
	// after [Admin.ArchiveAudit] and on Close, if the log has grown.
	EventCheckpoint EventKind = "checkpoint"
	// EventAuditFailure is an audit log that cannot be written, or does not
	// verify. It needs a person at once.
	EventAuditFailure EventKind = "audit_failure"
	// EventUndelivered is a webhook that has been given up, or a revocation
	// that a partner has not confirmed after five retries.
	EventUndelivered EventKind = "undelivered"
	// EventFault is any other error that no caller is told the cause of.
	EventFault EventKind = "fault"
)

// An Event is something that a [Provider] did, for counters and alerts.
type Event struct {
	Kind EventKind
	// InstanceID and AgentURI name the agent, if there is one. The ID of a
	// partner's agent is domain/instance.
	InstanceID, AgentURI string
	// Action is set for EventApprovalRequired. It is the agent's own text.
	Action *nlp.Action
	// Lifecycle is the new state, for EventLifecycle.
	Lifecycle nlp.Lifecycle
	// Checkpoint is set for EventCheckpoint.
	Checkpoint *Checkpoint
	Err        error
}

func (p *Provider) emit(e Event) {
	switch e.Kind {
	case EventAuditFailure, EventUndelivered, EventFault:
		p.cfg.Logger.Error("nlp: provider alert", "kind", e.Kind, "err", e.Err)
	}
	if p.cfg.OnEvent != nil {
		p.cfg.OnEvent(e)
	}
}

// fault reports an error that has no caller to go to.
func (p *Provider) fault(err error) {
	if err != nil && p.ctx.Err() == nil {
		p.emit(Event{Kind: EventFault, Err: err})
	}
}
