// Package condition reads and evaluates the conditions of subscriptions:
//
//	condition  = all { "||" all }
//	all        = comparison { "&&" comparison }
//	comparison = [ name { "." name } ] ( "==" | "!=" | "<" | "<=" | ">" | ">=" ) literal
//
// A literal is a JSON number or string, true or false. With no name, the whole
// payload is compared.
package condition

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Condition holds if all the comparisons of one of its alternatives do.
type Condition [][]comparison

type comparison struct {
	path, operator string
	literal        value
}

// Parse reads a condition.
func Parse(text string) (Condition, error) {
	if !utf8.ValidString(text) {
		return nil, errors.New("the condition is not UTF-8 text")
	}
	c := Condition{nil}
	for rest := text; ; {
		next, after, err := parseComparison(rest)
		if err != nil {
			return nil, fmt.Errorf("byte %d of the condition: %w", len(text)-len(after), err)
		}
		c[len(c)-1] = append(c[len(c)-1], next)
		switch rest = skipSpace(after); {
		case rest == "":
			return c, nil
		case strings.HasPrefix(rest, "||"):
			c = append(c, nil)
		case !strings.HasPrefix(rest, "&&"):
			return nil, fmt.Errorf("byte %d of the condition: expected && or ||", len(text)-len(rest))
		}
		rest = rest[2:]
	}
}

func skipSpace(s string) string { return strings.TrimLeftFunc(s, unicode.IsSpace) }

// parseComparison returns the unread text, also on failure.
func parseComparison(s string) (c comparison, rest string, err error) {
	s = skipSpace(s)
	rest = strings.TrimLeftFunc(s, func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_-.", r)
	})
	if c.path = s[:len(s)-len(rest)]; c.path != "" && strings.Contains("."+c.path+".", "..") {
		return c, s, errors.New("a name is empty")
	}
	rest = skipSpace(rest)
	for _, operator := range []string{"==", "!=", "<=", ">=", "<", ">"} {
		if strings.HasPrefix(rest, operator) {
			c.operator = operator
			break
		}
	}
	if c.operator == "" {
		return c, rest, errors.New("expected ==, !=, <, <=, > or >=")
	}
	rest = skipSpace(rest[len(c.operator):])
	n := literalLength(rest)
	switch c.literal = jsonValue([]byte(rest[:n])); {
	case c.literal.kind == absent:
		return c, rest, errors.New("expected a number, a quoted string, true or false")
	case c.literal.kind == boolean && c.operator != "==" && c.operator != "!=":
		return c, rest, errors.New("true and false have no order")
	}
	return c, rest[n:], nil
}

func literalLength(s string) int {
	if !strings.HasPrefix(s, `"`) {
		if n := strings.IndexFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '&' || r == '|' }); n >= 0 {
			return n
		}
		return len(s)
	}
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(s)
}
