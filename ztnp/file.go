package ztnp

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
)

// readFile returns the UTF-8 of a JSON document that a person may have saved. An
// error of syntax gives its line.
func readFile(data []byte) ([]byte, error) {
	if len(data) > MaxMessageSize {
		return nil, fmt.Errorf("it is %d bytes long, and the limit is %d", len(data), MaxMessageSize)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errors.New("it is empty")
	}
	err = strictjson.Check(text)
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		line := 1 + bytes.Count(text[:min(e.ByteOffset, int64(len(text)))], []byte("\n"))
		return nil, fmt.Errorf("line %d, at %.100q: %w", line, string(e.JSONPointer), e.Err)
	}
	return text, err
}
