package defense

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/internal/textfile"
)

// ParsePolicy reads and checks a policy of up to 1 MiB of JSON, in UTF-8 or
// UTF-16. A member that it does not know is an error.
func ParsePolicy(data []byte) (Policy, error) {
	p, err := decodePolicy(data)
	if err == nil {
		_, err = compile(p)
	}
	if err != nil {
		return Policy{}, err
	}
	return p, nil
}

func decodePolicy(data []byte) (p Policy, err error) {
	if len(data) > maxPolicySize {
		return p, configError("the policy is larger than 1 MiB")
	}
	if data, err = textfile.Decode(data); err != nil {
		return p, unusable(err)
	}
	if !bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) {
		return p, configError(`the policy must be a JSON object, such as {"rules": []}`)
	}
	var file policyFile
	if err := strictjson.UnmarshalKnown(data, &file); err != nil {
		if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
			err = fmt.Errorf("line %d: %w", 1+bytes.Count(data[:min(syntax.ByteOffset, int64(len(data)))], []byte("\n")), err)
		}
		return p, unusable(err)
	}
	var raw struct {
		Allow jsontext.Value `json:"allowlist"`
	}
	if strictjson.Unmarshal(data, &raw) == nil && raw.Allow.Kind() == 'n' {
		// A tool may write an emptied list so, and to guess "none" would allow everything.
		return p, configError("allowlist is null; write [] to allow nothing, or leave it out to have no allowlist")
	}
	p = file.Policy
	for _, r := range file.Rules {
		r.Rule.CreatedAt, r.Rule.ExpiresAt = time.Time(r.CreatedAt), time.Time(r.ExpiresAt)
		p.Rules = append(p.Rules, r.Rule)
	}
	return p, nil
}

// A policyFile is a Policy with its times as people write them.
type policyFile struct {
	Policy
	Rules []struct {
		Rule
		CreatedAt writtenTime `json:"created_at"`
		ExpiresAt writtenTime `json:"expires_at"`
	} `json:"rules"`
}

type writtenTime time.Time

// UnmarshalText reads ISO 8601 with a zone, which is never guessed.
func (w *writtenTime) UnmarshalText(text []byte) error {
	s := strings.Replace(strings.ToUpper(string(text)), " ", "T", 1)
	for _, clock := range []string{"15:04:05", "15:04"} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
			if t, err := time.Parse("2006-01-02T"+clock+zone, s); err == nil {
				*w = writtenTime(t)
				return nil
			}
		}
	}
	return fmt.Errorf("%.64q is not a time with a zone, such as 2026-02-08T10:00:00Z", text)
}
