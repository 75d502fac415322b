// Package redact removes secret values from output, as chapter 02 section 9 of
// the Never-Leak Protocol requires.
//
//	r, err := redact.New(redact.Secret{Name: "API_TOKEN", Value: token})
//	if err != nil {
//		return err
//	}
//	defer r.Wipe()
//	clean, report := r.String(output) // Bearer [NL-REDACTED:API_TOKEN]
//
// The provider uses this package for every action. Use it directly when you
// put your own back end behind an NL transport. [Redactor.NewWriter] redacts a
// stream in one pass, however the stream is split into writes.
//
// # What is found
//
//   - The value itself, with any mix of percent, JSON, C, shell, SQL, CSV and
//     HTML escapes, CRLF line ends and indented lines.
//   - Its base64 at each of the three offsets, standard or URL-safe, wrapped or
//     not, so also inside a longer encoded text such as a Basic credential.
//   - Its hex in either case, with or without separators and line breaks.
//   - Each long, space-free line of a multi-line value, and aligned pieces of a
//     long value, on their own.
//
// NUL bytes are dropped from the output first. Overlapping values are removed
// together, so that neither leaves a tail.
//
// # What is not
//
// A program that holds a secret can reverse, slice, compress or encrypt it,
// and a marker confirms a guess. Redaction stops accidents, not an adversary.
package redact
