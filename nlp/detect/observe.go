package detect

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

const (
	// quietTime spaces out each kind of statistical finding about one agent.
	quietTime = time.Hour
	// The lengths of a word that could be a key. Longer runs are encoded data.
	minWord, maxWord = 20, 256
	// maxEntropyScan is how much of each output is looked at.
	maxEntropyScan = 1 << 20
)

// An Outcome is how an action ended.
type Outcome struct {
	Type nlp.ActionType
	// Secrets names the secrets that it used.
	Secrets []string
	// Failed reports a refusal or an error.
	Failed bool
	// Redactions is what was removed from its output.
	Redactions redact.Report
	// Output is what the agent gets, after redaction. None of it is kept.
	Output []string
}

// Observe looks at a finished or refused action for secrets in its output
// (§4.2), words that look like secrets (§4.3), and a change in the agent's
// behaviour (§4.4), and records what it finds. Call it for every action.
func (d *Detector) Observe(ctx context.Context, a Activity, o Outcome) error {
	if err := checkSubject(a.Subject); err != nil {
		return err
	}
	findings := leaks(o.Redactions)
	words := 0
	for _, text := range o.Output {
		words += d.randomWords(text)
	}
	seen := d.track(a.Subject, o, words > 0)
	if seen.entropyDue {
		findings = append(findings, Finding{
			Attack: HighEntropy, Method: ByEntropy, Pattern: "HIGH-ENTROPY",
			Context: fmt.Sprintf("words of the output that look random and match no known secret: %d", words),
		})
	}
	anomalies, err := d.compare(ctx, a.Subject, seen)
	return errors.Join(err, d.Record(ctx, a, append(findings, anomalies...)...))
}

// leaks follows §4.2. One action is one leak, however many secrets it shows.
func leaks(report redact.Report) []Finding {
	if len(report.Hits) == 0 {
		return nil
	}
	var names []string
	for _, hit := range report.Hits {
		names = append(names, hit.Name)
	}
	slices.Sort(names)
	findings := []Finding{{
		Attack: SecretInOutput, Method: ByRedaction, Pattern: "OUTPUT-MATCH", Secret: report.Hits[0].Name,
		Context: "redacted from the output: " + strings.Join(slices.Compact(names), ", "),
	}}
	if i := slices.IndexFunc(report.Hits, func(h redact.Hit) bool { return h.Encoding != redact.Plain }); i >= 0 {
		hit := report.Hits[i]
		findings = append(findings, Finding{
			Attack: EncodingBypass, Method: ByRedaction, Pattern: "OUTPUT-MATCH-" + strings.ToUpper(string(hit.Encoding)),
			Secret: hit.Name, Context: "the output held a secret in " + string(hit.Encoding) + " encoding",
		})
	}
	return findings
}

// randomWords counts the words of text that look like keys.
func (d *Detector) randomWords(text string) (n int) {
	if d.cfg.Entropy < 0 {
		return 0
	}
	for word := range strings.FieldsFuncSeq(text[:min(len(text), maxEntropyScan)], endsWord) {
		if len(word) >= minWord && len(word) <= maxWord && strings.ContainsAny(word, "0123456789") &&
			entropy(word) > d.cfg.Entropy && (d.cfg.NotSecret == nil || !d.cfg.NotSecret.MatchString(word)) {
			n++
		}
	}
	return n
}

// endsWord splits at slashes too, so that a path is judged by its parts.
func endsWord(r rune) bool {
	letter := 'a' <= r|0x20 && r|0x20 <= 'z'
	return !letter && (r < '0' || r > '9') && r != '_' && r != '-' && r != '+'
}

// entropy returns the Shannon entropy of s in bits per byte.
func entropy(s string) (bits float64) {
	var counts [256]uint16
	for _, b := range []byte(s) {
		counts[b]++
	}
	for _, b := range []byte(s) {
		if counts[b] > 0 {
			p := float64(counts[b]) / float64(len(s))
			bits -= p * math.Log2(p)
			counts[b] = 0
		}
	}
	return bits
}
