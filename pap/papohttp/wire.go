package papohttp

import (
	"net/http"
	"strings"
	"time"

	"github.com/agentproto/agentproto/internal/papbhttp"
	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap"
)

// Media types of RFC 9458 section 9, and of its problem details.
const (
	typeRequest  = "message/ohttp-req"
	typeResponse = "message/ohttp-res"
	typeKeys     = "application/ohttp-keys"
	typeProblem  = "application/problem+json"

	problemKey  = "https://iana.org/assignments/http-problem-types#ohttp-key"
	problemDate = "https://iana.org/assignments/http-problem-types#date"
)

// Codes of this package.
const (
	ErrKeyConfig pap.Code = "OhttpKeyRejected" // the gateway does not have the key: fetch its DID document again
	ErrDecrypt   pap.Code = "DecryptionFailed" // a message was altered on its way
)

const (
	// MaxMessageSize is the most bytes in an encapsulated request or response.
	MaxMessageSize = pap.MaxMessageSize + 16<<10
	// padBlock is the unit to which messages are padded, so that the relay
	// cannot read small differences from their lengths.
	padBlock = 256
)

// Limits bound what clients can make a [Gateway] or a [Relay] do. A zero field
// takes its default. A gateway's clients are relays, so its shares are larger.
type Limits struct {
	// RequestsPerMinute is for each client. Default 6,000 at a relay, 60,000 at a gateway.
	RequestsPerMinute int
	// Concurrent is how many requests may be in progress. Default 512.
	Concurrent int
	// ConcurrentPerClient is one client's share of them. Default 64 at a relay, 256 at a gateway.
	ConcurrentPerClient int
	// Timeout bounds reading a request, writing its answer, and a relay's wait
	// for the gateway. Default 60 s.
	Timeout time.Duration
}

type problem struct {
	Type string `json:"type"`
}

func problemBody(typ string) []byte { return []byte(`{"type":"` + typ + `"}`) }

func isProblem(mediaType string, body []byte, typ string) bool {
	var p problem
	return mediaType == typeProblem && strictjson.Unmarshal(body, &p) == nil && p.Type == typ
}

// endToEnd reports whether a field may cross the encapsulation (RFC 9292 section 3.6).
func endToEnd(name string) bool {
	switch strings.ToLower(name) {
	case "connection", "content-length", "host", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade":
		return false
	}
	return true
}

func headerOf(fields []papbhttp.Field) http.Header {
	h := http.Header{}
	for _, f := range fields {
		if endToEnd(f.Name) {
			h.Add(f.Name, f.Value)
		}
	}
	return h
}
