package nlp

import (
	"encoding/base64"
	"encoding/json"
	"unicode/utf8"
)

// A Status is the outcome of an action (chapter 02 §7.3).
type Status string

// The outcomes.
const (
	StatusSuccess  Status = "success"
	StatusDenied   Status = "denied"
	StatusError    Status = "error"
	StatusTimeout  Status = "timeout"
	StatusDryRunOK Status = "dry_run_ok"
)

// An ActionResponse reports on an action (chapter 02 §7).
type ActionResponse struct {
	RequestID string `json:"request_id,omitempty"`
	ActionID  string `json:"action_id,omitempty"`
	Status    Status `json:"status"`
	// Result may be set beside Error, for a command that failed or timed out.
	Result *ActionResult `json:"result,omitzero"`
	Error  *Error        `json:"error,omitzero"`
	// SecretsUsed holds names, never values.
	SecretsUsed   []string `json:"secrets_used"`
	Redacted      bool     `json:"redacted"`
	RedactedCount int      `json:"redacted_count"`
	// SecretsValidated and GrantRefs say what a dry run checked.
	SecretsValidated []string `json:"secrets_validated,omitempty"`
	GrantRefs        []string `json:"grant_refs,omitempty"`
	AuditRef         string   `json:"audit_ref"`
	// Timing says when the action passed each stage.
	Timing struct {
		ReceivedAt  Time  `json:"received_at,omitzero"`
		ResolvedAt  Time  `json:"resolved_at,omitzero"`
		ExecutedAt  Time  `json:"executed_at,omitzero"`
		CompletedAt Time  `json:"completed_at,omitzero"`
		TotalMS     int64 `json:"total_ms"`
	} `json:"timing,omitzero"`
}

// Err returns nil for an action that succeeded or passed its dry run, and
// otherwise an [*Error].
func (r *ActionResponse) Err() error {
	switch {
	case r.Error != nil:
		return r.Error
	case r.Status == StatusSuccess || r.Status == StatusDryRunOK:
		return nil
	case r.Status == StatusTimeout:
		return &Error{Code: ErrTimeout}
	}
	return Errorf(ErrCommandFailed, "the action ended with status %s", quote(string(r.Status), 32))
}

func (r *ActionResponse) validate() error {
	switch r.Status {
	case StatusSuccess, StatusDenied, StatusError, StatusTimeout, StatusDryRunOK:
		if r.Error != nil {
			return r.Error.validate()
		}
		return nil
	}
	return Errorf(ErrMalformed, "unknown action status %s", quote(string(r.Status), 32))
}

// An ActionResult is what an action produced, after redaction.
type ActionResult struct {
	// Stdout and Stderr may hold any bytes. If either is not UTF-8, both
	// travel in base64 with "encoding": "base64", and are decoded on arrival (§2.3).
	Stdout, Stderr string
	ExitCode       int
	// Truncated reports that the end of the output was dropped.
	Truncated bool

	// Data is the JSON result of an sdk_proxy action.
	Data json.RawMessage

	// OutputPath, ResolvedCount and Permissions describe the file of a template action.
	OutputPath    string
	ResolvedCount int
	Permissions   string
}

type resultJSON struct {
	Stdout        *string         `json:"stdout,omitzero"`
	Stderr        *string         `json:"stderr,omitzero"`
	ExitCode      *int            `json:"exit_code,omitzero"`
	Encoding      string          `json:"encoding,omitempty"`
	Truncated     bool            `json:"truncated,omitzero"`
	Data          json.RawMessage `json:"data,omitzero"`
	OutputPath    string          `json:"output_path,omitempty"`
	ResolvedCount *int            `json:"resolved_count,omitzero"`
	Permissions   string          `json:"permissions,omitempty"`
}

func (r *ActionResult) binary() bool {
	return !utf8.ValidString(r.Stdout) || !utf8.ValidString(r.Stderr)
}

// MarshalJSON returns the result object, with the members of its action type.
func (r ActionResult) MarshalJSON() ([]byte, error) {
	w := resultJSON{Truncated: r.Truncated, OutputPath: r.OutputPath, Permissions: r.Permissions}
	if len(r.Data) > 0 {
		w.Data = r.Data
	}
	if r.OutputPath != "" || r.ResolvedCount != 0 {
		w.ResolvedCount = &r.ResolvedCount
	}
	if r.OutputPath == "" && w.Data == nil || r.Stdout != "" || r.Stderr != "" || r.ExitCode != 0 {
		if r.binary() {
			w.Encoding = "base64"
			r.Stdout = base64.StdEncoding.EncodeToString([]byte(r.Stdout))
			r.Stderr = base64.StdEncoding.EncodeToString([]byte(r.Stderr))
		}
		w.Stdout, w.Stderr, w.ExitCode = &r.Stdout, &r.Stderr, &r.ExitCode
	}
	return marshal(w)
}

// UnmarshalJSON reads a result object, and decodes output that is in base64.
func (r *ActionResult) UnmarshalJSON(data []byte) error {
	*r = ActionResult{}
	w := resultJSON{Stdout: &r.Stdout, Stderr: &r.Stderr, ExitCode: &r.ExitCode, ResolvedCount: &r.ResolvedCount}
	if err := unmarshal(data, &w); err != nil {
		return err
	}
	r.Truncated, r.OutputPath, r.Permissions = w.Truncated, w.OutputPath, w.Permissions
	if string(w.Data) != "null" {
		r.Data = w.Data
	}
	switch w.Encoding {
	case "", "utf-8":
		return nil
	case "base64":
		for _, s := range []*string{&r.Stdout, &r.Stderr} {
			decoded, err := base64.StdEncoding.DecodeString(*s)
			if err != nil {
				return Errorf(ErrMalformed, "the result's output is not base64")
			}
			*s = string(decoded)
		}
		return nil
	}
	return Errorf(ErrMalformed, "unknown result encoding %s", quote(w.Encoding, 32))
}

// Truncate drops the end of Stdout and Stderr until together they take at most
// limit bytes on the wire, and sets Truncated if it dropped any. Each keeps at
// least half of limit if it needs that much. Redact first: a secret that is
// cut in two can no longer be recognized.
func (r *ActionResult) Truncate(limit int) {
	limit = max(limit, 0)
	cut := cutText
	if r.binary() {
		cut = cutBase64
	}
	for range 2 {
		_, reserved := cut(r.Stderr, limit/2)
		stdout, used := cut(r.Stdout, limit-reserved)
		stderr, _ := cut(r.Stderr, limit-used)
		r.Truncated = r.Truncated || len(stdout) < len(r.Stdout) || len(stderr) < len(r.Stderr)
		r.Stdout, r.Stderr = stdout, stderr
		if r.binary() {
			return
		}
		// What is left may be text, which can take more room than base64.
		cut = cutText
	}
}

// cutText returns the longest prefix of s whose JSON encoding, less the quotes,
// fits in limit bytes, and the size of that encoding.
func cutText(s string, limit int) (prefix string, size int) {
	for i, c := range s {
		n := utf8.RuneLen(c)
		switch c {
		case '"', '\\', '\b', '\f', '\n', '\r', '\t':
			n = 2
		default:
			if c < ' ' {
				n = len(`\u0000`)
			}
		}
		if size+n > limit {
			return s[:i], size
		}
		size += n
	}
	return s, size
}

func cutBase64(s string, limit int) (prefix string, size int) {
	s = s[:min(len(s), limit/4*3)]
	return s, base64.StdEncoding.EncodedLen(len(s))
}
