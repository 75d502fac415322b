package canon

import "strings"

// maxExplanation bounds the text of Explain, in bytes.
const maxExplanation = 240

// Explain returns a decoder's error as text fit for a log, or for the peer that
// sent the input. A decoder quotes names and times whole, however long.
func Explain(err error) string {
	text := err.Error()
	if len(text) > maxExplanation {
		text = text[:maxExplanation] + "..."
	}
	return strings.ToValidUTF8(text, "")
}
