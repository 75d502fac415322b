package provider

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
)

// ParseGrant reads a grant in the JSON of chapter 02 §8.2, as a person may have
// saved it, with times in any zone. A member that it does not know is an error,
// since a misspelt condition would grant more than was meant. The error is
// [nlp.ErrMalformed].
func ParseGrant(data []byte) (Grant, error) {
	var doc struct {
		Grant
		Schema    string `json:"$schema"`
		Revocable *bool  `json:"revocable"`
	}
	text, err := textfile.Decode(data)
	if err == nil {
		text, err = timesInUTC(text)
	}
	if err == nil {
		err = strictjson.UnmarshalKnown(text, &doc)
	}
	if err != nil {
		return Grant{}, nlp.Errorf(nlp.ErrMalformed, "grant: %v", err)
	}
	if doc.Revocable != nil && !*doc.Revocable {
		return Grant{}, nlp.Errorf(nlp.ErrMalformed, "grant: revocable must be true")
	}
	if err := doc.validate(); err != nil {
		return Grant{}, err
	}
	return doc.Grant, nil
}

var grantTime = regexp.MustCompile(`^/(permissions/\d+/conditions/valid_(from|until)|granted_by/granted_at)$`)

// timesInUTC rewrites a grant's times in the form of the wire. Its errors name a line.
func timesInUTC(text []byte) ([]byte, error) {
	var out []byte
	dec, done := jsontext.NewDecoder(bytes.NewReader(text)), 0
	for {
		token, err := dec.ReadToken()
		end := int(dec.InputOffset())
		if errors.Is(err, io.EOF) {
			return append(out, text[done:]...), nil
		} else if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
			end, err = min(int(syntax.ByteOffset), len(text)), syntax.Err
		}
		if err == nil && isGrantTime(dec, token) {
			var at nlp.Time
			if at, err = parseZoned(token.String()); err == nil {
				// A time that parses has no quote in it.
				start := bytes.LastIndexByte(text[:end-1], '"')
				out, done = append(append(out, text[done:start]...), quoteJSON(at.String())...), end
			}
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:end], newline), err)
		}
	}
}

// isGrantTime reports whether the token just read is the value of a time.
func isGrantTime(dec *jsontext.Decoder, token jsontext.Token) bool {
	depth := dec.StackDepth()
	_, read := dec.StackIndex(depth)
	return token.Kind() == '"' && depth <= 4 && read%2 == 0 && grantTime.MatchString(string(dec.StackPointer()))
}

func parseZoned(s string) (nlp.Time, error) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, strings.Replace(s, " ", "T", 1)); err == nil {
			return nlp.NewTime(t), nil
		}
	}
	return nlp.Time{}, fmt.Errorf("%.40q needs a date, a time and a zone, as in 2030-01-31T18:00:00Z", s)
}
