package diddoc

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/pap/internal/canon"
)

// The service types. The draft names none for its default transport; TypeHTTP
// is this module's.
const (
	TypeHTTP          = "PAPHTTP"
	TypeWebSocket     = "PAPWebSocket"
	TypeObliviousHTTP = "PAPObliviousHTTP"
	TypeDIDComm       = "DIDCommMessaging"
)

func isTransport(typ string) bool {
	return typ == TypeHTTP || typ == TypeWebSocket || typ == TypeObliviousHTTP || typ == TypeDIDComm
}

// A Service is one way to reach the agent.
type Service struct {
	// ID is a DID URL. One that starts with "#" is written relative to the DID.
	ID       string
	Type     string
	Endpoint string
	// Accept lists DIDComm profiles. If it is not nil, the endpoint is written
	// as an object (section 14.9.3).
	Accept []string
	// OHTTPKeyConfig is in base64url (section 14.8.3).
	OHTTPKeyConfig string
}

func (s Service) write(w *canon.Writer, did string) {
	w.Object("")
	if strings.HasPrefix(s.ID, "#") {
		s.ID = did + s.ID
	}
	w.String("id", s.ID)
	w.String("type", s.Type)
	if s.Accept == nil {
		w.String("serviceEndpoint", s.Endpoint)
	} else {
		w.Object("serviceEndpoint")
		w.String("uri", s.Endpoint)
		w.Strings("accept", s.Accept)
		w.EndObject()
	}
	w.OptionalString("ohttpKeyConfig", s.OHTTPKeyConfig)
	w.EndObject()
}

// A wireService is a service as DID Core allows it: its type may be a set, and
// its endpoint a map or a set.
type wireService struct {
	ID        string          `json:"id"`
	Type      json.RawMessage `json:"type"`
	Endpoint  json.RawMessage `json:"serviceEndpoint"`
	KeyConfig string          `json:"ohttpKeyConfig"`
}

// read prefers a type that is a transport, and takes the first endpoint that
// has a URI. What it cannot read stays empty.
func (w wireService) read() Service {
	s := Service{ID: w.ID, OHTTPKeyConfig: w.KeyConfig}
	if types := oneOrMany[string](w.Type); len(types) > 0 {
		s.Type = types[max(slices.IndexFunc(types, isTransport), 0)]
	}
	for _, raw := range oneOrMany[json.RawMessage](w.Endpoint) {
		var object struct {
			URI    string   `json:"uri"`
			Accept []string `json:"accept"`
		}
		if strictjson.Unmarshal(raw, &s.Endpoint) != nil && strictjson.Unmarshal(raw, &object) == nil && object.URI != "" {
			s.Endpoint, s.Accept = object.URI, append([]string{}, object.Accept...)
		}
		if s.Endpoint != "" {
			break
		}
	}
	return s
}

func oneOrMany[T any](raw json.RawMessage) []T {
	var many []T
	if strictjson.Unmarshal(raw, &many) == nil {
		return many
	}
	var one T
	if strictjson.Unmarshal(raw, &one) == nil {
		return []T{one}
	}
	return nil
}
