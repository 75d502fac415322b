package paphttp

import (
	"slices"

	"github.com/agentproto/agentproto/pap"
)

const sessionPath = "/session"

// routes maps the last segment of a session's path to the messages that it
// takes (section 14.2). The draft gives streaming no path; "stream" is ours.
var routes = map[string][]pap.MessageType{
	"did":        {pap.TypeSessionDIDExchange},
	"disclosure": {pap.TypeDisclosureOffer},
	"execute":    {pap.TypeExecute},
	"stream":     {pap.TypeStreamingMessage, pap.TypeStreamingAck},
	"receipt":    {pap.TypeReceiptForCoSign},
	"close":      {pap.TypeSessionClose},
}

func segmentFor(t pap.MessageType) (string, bool) {
	for segment, types := range routes {
		if slices.Contains(types, t) {
			return segment, true
		}
	}
	return "", false
}
