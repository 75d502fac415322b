package nlphttp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// readRequest returns a request's body, if its type and size are acceptable (§5.6).
func readRequest(r *http.Request) ([]byte, error) {
	mediaType, parameters, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if err != nil || mediaType != nlp.MediaType && mediaType != "application/json" {
		return nil, nlp.Errorf(nlp.ErrMediaType, "Content-Type must be %s or application/json", nlp.MediaType)
	}
	if charset, ok := parameters["charset"]; ok && !strings.EqualFold(charset, "utf-8") {
		return nil, nlp.Errorf(nlp.ErrMediaType, "the charset must be UTF-8")
	}
	if version, ok := parameters["version"]; ok && version != nlp.Version {
		return nil, versionMismatch("the media type's version %.16q is not supported", version)
	}
	if coding := r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, nlp.Errorf(nlp.ErrMediaType, "the body must not be compressed")
	}
	body, err := readBounded(r.Body, r.ContentLength)
	if err != nil && !errors.Is(err, nlp.ErrTooLarge) {
		return nil, &nlp.Error{Code: nlp.ErrMalformed, Detail: "the body was cut short or came too slowly", Err: err}
	}
	return body, err
}

// readBounded reads a body whose declared length, if it has one, is length.
func readBounded(r io.Reader, length int64) ([]byte, error) {
	if length <= nlp.MaxMessageBytes {
		body, err := io.ReadAll(io.LimitReader(r, nlp.MaxMessageBytes+1))
		if err != nil || len(body) <= nlp.MaxMessageBytes {
			return body, err
		}
	}
	return nil, nlp.Errorf(nlp.ErrTooLarge, "the body is larger than %d bytes", nlp.MaxMessageBytes).
		With("max_message_size_bytes", nlp.MaxMessageBytes)
}

// A bareBody is a payload with no envelope, as §5.4 and §9.3 show them.
type bareBody struct {
	MessageType json.RawMessage `json:"message_type"`
	MessageID   json.RawMessage `json:"message_id"`
	Payload     json.RawMessage `json:"payload"`
	Version     string          `json:"nl_version"`
	Status      json.RawMessage `json:"status"`
	Error       json.RawMessage `json:"error"`
}

// isBare reports whether body is a JSON object with no part of an envelope.
func isBare(body []byte) bool {
	var b bareBody
	return strictjson.Unmarshal(body, &b) == nil && b.MessageType == nil && b.MessageID == nil && b.Payload == nil
}

// parseBare reads a bare payload of type t or, if t is a reply, a bare error.
func parseBare(t nlp.MessageType, body []byte) (nlp.Payload, error) {
	var b bareBody
	if strictjson.Unmarshal(body, &b) != nil {
		return nil, nlp.Errorf(nlp.ErrMalformed, "the body must be one JSON object")
	}
	isReply := t.Reply() == ""
	if !isReply && b.Version != "" && b.Version != nlp.Version {
		return nil, versionMismatch("version %.16q is not supported", b.Version)
	}
	if isReply && b.Error != nil && b.Status == nil {
		t = nlp.TypeError
	}
	// body is one JSON value, so it cannot reach outside its member.
	m, err := nlp.ParseMessage(fmt.Appendf(nil,
		`{"nl_version":%q,"message_type":%q,"message_id":"bare","timestamp":"1970-01-01T00:00:00.000Z","payload":%s}`, nlp.Version, t, body))
	if err != nil {
		return nil, err
	}
	return m.Payload, nil
}

func versionMismatch(format, subject string) error {
	return nlp.Errorf(nlp.ErrVersionMismatch, format, subject).With("supported_versions", []string{nlp.Version})
}
