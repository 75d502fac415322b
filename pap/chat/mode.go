package chat

import (
	"encoding/json"
	"slices"
	"strconv"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
)

// Action is the action type of every conversation.
const Action = "schema:CommunicateAction"

// modeCondition is the mandate condition that bounds the media. Section 13.8.2
// puts this scope in the token, which has no member for it.
const modeCondition = "modes"

// A Mode is the media that a conversation may use. Each includes those before it.
type Mode int

// The modes.
const (
	Text Mode = iota
	Audio
	Video
)

var (
	modeNames = [...]string{"text-only", "text+audio", "text+audio+video"}
	// modeStatements record the permitted media in the receipt (section 13.8.7).
	modeStatements = [...]string{"pap:media_text", "pap:media_audio", "pap:media_video"}
)

// String returns the draft's name for m, such as "text+audio".
func (m Mode) String() string {
	if m.check() != nil {
		return "Mode(" + strconv.Itoa(int(m)) + ")"
	}
	return modeNames[m]
}

func (m Mode) check() error {
	if m < Text || m > Video {
		return fault.Config("set the mode to chat.Text, chat.Audio or chat.Video")
	}
	return nil
}

// Grant returns the action for a mandate that permits conversations up to m.
// A grant of [Action] with no condition permits every mode.
func Grant(m Mode) pap.ScopeAction {
	return pap.ScopeAction{Action: Action, Conditions: map[string]json.RawMessage{modeCondition: json.RawMessage(strconv.Quote(m.String()))}}
}

// within returns the lesser of m and the mode that raw names, if there is one.
func (m Mode) within(raw json.RawMessage) (Mode, error) {
	if raw == nil {
		return m, nil
	}
	var name string
	_ = strictjson.Unmarshal(raw, &name) // any other value names no mode
	i := slices.Index(modeNames[:], name)
	if i < 0 {
		return 0, fault.New(pap.ErrNotPermitted, "13.8.2", "%.80q is not one of the modes %q", raw, modeNames)
	}
	return min(m, Mode(i)), nil
}

// result opens streaming mode (section 13.8.3).
func (m Mode) result() pap.Result {
	return pap.Result{
		Value:      json.RawMessage(`{"@context":"https://schema.org","@type":"schema:Conversation","pap:modes":"` + m.String() + `"}`),
		Statements: slices.Clone(modeStatements[:m+1]),
	}
}
