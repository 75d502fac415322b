package provider

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

const maxWidened = 16

// agentKey is the form of an API key (chapter 01 §9.4.1). An agent knows its
// own, and the log must not (chapter 05 §2.5).
var agentKey = regexp.MustCompile(`nlk_([a-z]+_)?[A-Za-z0-9]{32,}`)

// A scrubber removes secrets from text. It is wiped when its last holder
// releases it.
type scrubber struct {
	// output is for what an agent reads; log knows the short secrets too.
	output, log *redact.Redactor
	// inOutput and logOnly are the secrets, with values of their own.
	inOutput, logOnly []redact.Secret
	honeypots         []string
	holders           atomic.Int64

	mu sync.Mutex
	// widened holds scrubbers that also have some of logOnly in their output,
	// by those secrets' indexes. To build one takes as long as it took for this.
	widened map[string]*scrubber
}

func newScrubber(inOutput, logOnly []redact.Secret, honeypots []string) (*scrubber, error) {
	s := &scrubber{inOutput: cloneSecrets(inOutput), logOnly: cloneSecrets(logOnly), honeypots: honeypots, widened: map[string]*scrubber{}}
	s.holders.Store(1)
	var err error
	s.output, err = redact.New(inOutput...)
	if s.log = s.output; err == nil && len(logOnly) > 0 {
		s.log, err = redact.New(slices.Concat(inOutput, logOnly)...)
	}
	if err != nil {
		s.release()
		return nil, &nlp.Error{Code: nlp.ErrSanitizationFailure, Detail: "a secret is too short or too long to redact, so nothing was run", Err: err}
	}
	return s, nil
}

func (s *scrubber) release() {
	if s == nil || s.holders.Add(-1) > 0 {
		return
	}
	for _, r := range []*redact.Redactor{s.output, s.log} {
		if r != nil {
			r.Wipe()
		}
	}
	for _, wider := range s.widened {
		wider.release()
	}
	wipeSecrets(s.inOutput)
	wipeSecrets(s.logOnly)
}

func (s *scrubber) forLog(text string) (clean string, found bool) {
	if text == "" {
		return "", false
	}
	clean, report := s.log.String(text)
	if strings.Contains(clean, "nlk_") && agentKey.MatchString(clean) {
		return agentKey.ReplaceAllLiteralString(clean, "[REDACTED]"), true
	}
	return clean, report.Count > 0
}

func (s *scrubber) logText(text string) string {
	clean, _ := s.forLog(text)
	return clean
}

// forAgent returns e without secrets, since a refusal may quote the request.
func (s *scrubber) forAgent(e *nlp.Error) *nlp.Error {
	if s == nil {
		return e
	}
	clean := *e
	clean.Detail, _ = s.output.String(e.Detail)
	clean.Fields = make(map[string]json.RawMessage, len(e.Fields))
	for name, value := range e.Fields {
		if value, _, err := s.output.JSON(value); err == nil {
			clean.Fields[name] = value
		}
	}
	if e.Err != nil {
		if text, found := s.forLog(e.Err.Error()); found {
			clean.Err = errors.New(text)
		}
	}
	return &clean
}

// honeypotIn returns the name of a decoy among what was removed, or "".
func (s *scrubber) honeypotIn(removed redact.Report) string {
	for _, hit := range removed.Hits {
		if slices.Contains(s.honeypots, hit.Name) {
			return hit.Name
		}
	}
	return ""
}

// scrub returns text without the watched secrets.
func (p *Provider) scrub(ctx context.Context, text string) (string, error) {
	s, err := p.watched(ctx)
	if err != nil {
		return "", err
	}
	defer s.release()
	return s.logText(text), nil
}

func cloneSecrets(secrets []redact.Secret) []redact.Secret {
	clones := make([]redact.Secret, len(secrets))
	for i, s := range secrets {
		clones[i] = redact.Secret{Name: s.Name, Value: bytes.Clone(s.Value)}
	}
	return clones
}

func wipeSecrets(secrets []redact.Secret) {
	for _, s := range secrets {
		clear(s.Value)
	}
}

func indexOf(held []redact.Secret, s redact.Secret) int {
	return slices.IndexFunc(held, func(h redact.Secret) bool { return h.Name == s.Name && bytes.Equal(h.Value, s.Value) })
}

// without returns those of secrets that are not in held.
func without(secrets, held []redact.Secret) []redact.Secret {
	var rest []redact.Secret
	for _, s := range secrets {
		if indexOf(held, s) < 0 {
			rest = append(rest, s)
		}
	}
	return rest
}

// widen returns a scrubber, to be released, whose output also lacks extra. One
// pass must know them all, or a secret inside another would split it.
func (s *scrubber) widen(extra []redact.Secret) (*scrubber, error) {
	build := func() (*scrubber, error) {
		return newScrubber(slices.Concat(extra, s.inOutput), without(s.logOnly, extra), s.honeypots)
	}
	var key []byte
	for _, e := range extra {
		i := indexOf(s.logOnly, e)
		if i < 0 {
			return build() // a backend's secret is not kept past its action
		}
		key = binary.AppendUvarint(key, uint64(i))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	wider := s.widened[string(key)]
	if wider == nil {
		var err error
		if wider, err = build(); err != nil || len(s.widened) >= maxWidened {
			return wider, err
		}
		s.widened[string(key)] = wider
	}
	wider.holders.Add(1)
	return wider, nil
}
