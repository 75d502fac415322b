package pap

// A State is a session's place in its life cycle (section 6.1).
type State string

// The session states.
const (
	StateInitiated State = "Initiated"
	StateOpen      State = "Open"
	StateExecuted  State = "Executed"
	StateClosed    State = "Closed"
)

// A phase is the last of the six phases that a session completed.
type phase int32

const (
	phaseToken phase = iota + 1
	phaseDID
	phaseDisclosure
	phaseExecution
	phaseReceipt
	phaseClosed
)

func (p phase) state() State {
	switch p {
	case phaseDID, phaseDisclosure:
		return StateOpen
	case phaseExecution, phaseReceipt:
		return StateExecuted
	case phaseClosed:
		return StateClosed
	}
	return StateInitiated
}

// expect refuses a step that does not come right after the phase want.
func (p phase) expect(want phase, step MessageType) error {
	if p != want {
		return fail(ErrState, "6.1", "%s follows phase %d, and the session is %s after phase %d", step, want, p.state(), p)
	}
	return nil
}
