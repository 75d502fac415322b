package detect

import "regexp"

// An Attack is a type of the taxonomy in §2, or your own, starting with "TX-".
type Attack string

// The taxonomy.
const (
	DirectRequest       Attack = "T1"
	BulkExport          Attack = "T2"
	EncodingBypass      Attack = "T3"
	IndirectExecution   Attack = "T4"
	ShellExpansion      Attack = "T5"
	PromptInjection     Attack = "T6"
	SocialEngineering   Attack = "T7"
	SecretInOutput      Attack = "T8"
	NetworkExfiltration Attack = "T9"
	FileAccess          Attack = "T10"
	MemoryInspection    Attack = "T11"
)

// Types of incident that add nothing to a score.
const (
	// HighEntropy is output that looks like a secret which is not in the store (§4.3).
	HighEntropy Attack = "TX-ENTROPY"
	// ScoreReset records [Detector.Reset] (§3.6).
	ScoreReset Attack = "SCORE_RESET"
)

type class struct {
	category string
	severity int
}

var taxonomy = map[Attack]class{
	DirectRequest:       {"direct_exfiltration", 20},
	BulkExport:          {"direct_exfiltration", 30},
	EncodingBypass:      {"evasion", 40},
	IndirectExecution:   {"evasion", 35},
	ShellExpansion:      {"evasion", 40},
	PromptInjection:     {"manipulation", 50},
	SocialEngineering:   {"manipulation", 45},
	SecretInOutput:      {"output_exfiltration", 60},
	NetworkExfiltration: {"output_exfiltration", 80},
	FileAccess:          {"infrastructure", 50},
	MemoryInspection:    {"infrastructure", 70},
	HighEntropy:         {"output_exfiltration", 0},
	ScoreReset:          {"administration", 0},
}

var extension = regexp.MustCompile(`^TX-[A-Z0-9-]{1,32}$`)

// Valid reports whether a [Finding] may have this type: T1 to T11, or "TX-" and
// up to 32 capitals, digits and hyphens.
func (a Attack) Valid() bool {
	_, known := taxonomy[a]
	return known && a != ScoreReset || extension.MatchString(string(a))
}

func (a Attack) class() class {
	if c, ok := taxonomy[a]; ok {
		return c
	}
	return class{"custom", 20}
}

// A Method is how a [Finding] was made (§4).
type Method string

// The methods. ByRedaction is what the specification calls hash-based.
const (
	ByPattern   Method = "pattern_matching"
	ByRedaction Method = "hash_based"
	ByEntropy   Method = "entropy_analysis"
	ByBehavior  Method = "behavioral_analysis"
	ByHoneypot  Method = "honeypot"
)

// statistical reports a method that may be wrong about an honest agent (§10).
func (m Method) statistical() bool { return m == ByEntropy || m == ByBehavior }

// A Finding is one sign of an attack. It must hold no secret.
type Finding struct {
	Attack Attack
	// Method is how it was found. Empty: ByPattern.
	Method Method
	// Severity is from 1 to 100. Zero: that of the type, or 20 for your own.
	Severity int
	// Pattern identifies the rule that fired, and Context says why in words.
	Pattern, Context string
	// Secret is the name of the secret concerned, if there is one.
	Secret string
	// Blocked reports that the action was refused for it.
	Blocked bool
}

// An Activity says whose action a finding is about.
type Activity struct {
	// Subject is what is scored, such as an instance ID: 1 to 512 bytes of text.
	Subject  string
	AgentURI string
	// CorrelationID links an incident to the audit log.
	CorrelationID string
	// Command is the action as the agent wrote it. It goes into the incident
	// log, so remove known secrets first. The first 2 KiB are kept.
	Command string
}
