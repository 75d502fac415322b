// Package vocab handles PAP's vocabulary references: terms such as
// "schema:Flight" and property references such as "schema:Person.schema:name".
package vocab

import (
	"slices"
	"strings"
	"unicode"
)

// maxLen bounds a reference that may stand in a receipt.
const maxLen = 128

// person is the type of a claim whose key names only a property.
const person = "schema:Person"

// Property returns a property name with a prefix: "name" is "schema:name".
func Property(p string) string {
	if strings.Contains(p, ":") {
		return p
	}
	return "schema:" + p
}

// SameProperty reports whether Property(a) == Property(b), without allocating.
func SameProperty(a, b string) bool { return short(a) == short(b) }

func short(p string) string {
	if rest, ok := strings.CutPrefix(p, "schema:"); ok && !strings.Contains(rest, ":") {
		return rest
	}
	return p
}

// Split returns the type and the prefixed property of a reference. A
// reference with no type is a property of schema:Person.
func Split(ref string) (typ, property string) {
	typ, property, ok := strings.Cut(ref, ".")
	if !ok {
		return person, Property(ref)
	}
	return typ, Property(property)
}

// Normalize returns the spelling of section 5.4.4, under which the draft's
// three ways to write a reference compare equal.
func Normalize(ref string) string {
	typ, property := Split(ref)
	return typ + "." + property
}

// Set returns the references normalized, sorted and without repeats.
func Set(refs []string) []string {
	out := make([]string, len(refs))
	for i, ref := range refs {
		out[i] = Normalize(ref)
	}
	slices.Sort(out)
	return slices.Compact(out)
}

// IsTerm reports whether s is prefix:name.
func IsTerm(s string) bool {
	prefix, name, ok := strings.Cut(s, ":")
	return ok && len(s) <= maxLen && isName(prefix) && isName(name)
}

// IsReference reports whether s is a term, or a term and a property. Mail
// addresses, numbers, URLs and free text are not.
func IsReference(s string) bool {
	typ, property, qualified := strings.Cut(s, ".")
	if !qualified {
		return IsTerm(s)
	}
	return len(s) <= maxLen && IsTerm(typ) && (IsTerm(property) || isName(property))
}

// isName wants a letter among the first two characters: Schema.org has 3DModel.
func isName(s string) bool {
	lettered := false
	for i, r := range s {
		switch {
		case unicode.IsLetter(r):
			lettered = true
		case !lettered && i > 0, !unicode.IsDigit(r) && r != '_' && r != '-':
			return false
		}
	}
	return lettered
}
