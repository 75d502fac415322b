package provider

import (
	"bytes"
	"strings"

	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

const maxSecretsFile = 16 << 20

// ParseSecrets reads NAME=value lines, as in a .env file, in UTF-8 or UTF-16
// and with any line ends:
//
//	# a comment
//	export API_TOKEN=abc123          # ends at a space and #
//	db/PASSWORD = 'taken $as \is'
//	TLS_KEY="may span lines, with \n \r \t \" \\ and \$"
//
// Nothing is expanded: ${HOME} is seven characters. A name given two different
// values is an error. Values too short for [Admin.AddSecrets] are returned like
// any other. The error is [nlp.ErrMalformed]; it gives a line number, and
// repeats nothing from the file.
func ParseSecrets(data []byte) ([]redact.Secret, error) {
	if len(data) > maxSecretsFile {
		return nil, nlp.Errorf(nlp.ErrMalformed, "secrets file: it is larger than 16 MiB")
	}
	rest, err := textfile.Decode(data)
	if err != nil {
		return nil, nlp.Errorf(nlp.ErrMalformed, "secrets file: %v", err)
	}
	var secrets []redact.Secret
	index := map[string]int{}
	for line := 1; len(rest) > 0; {
		secret, after, fault := parseAssignment(rest)
		switch i, seen := index[secret.Name]; {
		case fault != "" || secret.Name == "":
		case !seen:
			index[secret.Name] = len(secrets)
			secrets = append(secrets, secret)
		case !bytes.Equal(secrets[i].Value, secret.Value):
			fault = "an earlier line gives this name another value; remove one of them"
		}
		if fault != "" {
			return nil, nlp.Errorf(nlp.ErrMalformed, "secrets file: line %d: %s", line, fault).With("line", line)
		}
		line += bytes.Count(rest[:len(rest)-len(after)], newline)
		rest = after
	}
	return secrets, nil
}

var newline = []byte("\n")

// blanks has the spaces that come along when a line is pasted from a page, and
// the byte-order mark in the middle of two joined files.
const blanks = " \t\u00a0\u200b\ufeff"

func isBlankOrComment(line []byte) bool {
	line = bytes.TrimLeft(line, blanks)
	return len(line) == 0 || line[0] == '#'
}

// parseAssignment reads one line, or more if a quote runs on. The Secret is
// zero for a line that has none.
func parseAssignment(text []byte) (s redact.Secret, rest []byte, fault string) {
	line, rest, _ := bytes.Cut(text, newline)
	if isBlankOrComment(line) {
		return s, rest, ""
	}
	before, raw, found := bytes.Cut(line, []byte("="))
	if !found {
		return s, nil, "it is not NAME=value; put a value of several lines in quotes"
	}
	s.Name = strings.Trim(string(before), blanks)
	if name, ok := strings.CutPrefix(s.Name, "export"); ok && strings.TrimLeft(name, blanks) != name {
		s.Name = strings.TrimLeft(name, blanks)
	}
	if checkName(s.Name) != nil {
		return s, nil, "a name is one to four segments of letters, digits, _ and -, such as api/TOKEN"
	}
	value := bytes.TrimLeft(raw, blanks)
	switch {
	case bytes.HasPrefix(value, []byte("“")) || bytes.HasPrefix(value, []byte("‘")):
		return s, nil, `the value starts with a curly quote; use ' or "`
	case len(value) > 0 && (value[0] == '"' || value[0] == '\''):
		if s.Value, rest, found = unquote(text[len(line)-len(value):]); !found {
			return s, nil, "the quote is never closed"
		}
		if line, rest, _ = bytes.Cut(rest, newline); !isBlankOrComment(line) {
			return s, nil, "there is text after the closing quote; use the other kind of quote around the value"
		}
		return s, rest, ""
	}
	for i := 1; i < len(raw); i++ {
		if raw[i] == '#' && (raw[i-1] == ' ' || raw[i-1] == '\t') {
			raw = raw[:i]
		}
	}
	s.Value = bytes.Clone(bytes.Trim(raw, blanks))
	return s, rest, ""
}

// unquote reads the quoted value that text starts with. An unknown escape stays
// as it is written.
func unquote(text []byte) (value, rest []byte, closed bool) {
	quote := text[0]
	for i := 1; i < len(text); i++ {
		c := text[i]
		if c == quote {
			return value, text[i+1:], true
		}
		if c == '\\' && quote == '"' && i+1 < len(text) {
			if k := strings.IndexByte(`nrt"\$`, text[i+1]); k >= 0 {
				c = "\n\r\t\"\\$"[k]
				i++
			}
		}
		value = append(value, c)
	}
	return nil, nil, false
}
