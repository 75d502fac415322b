package shell

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A form is how a value is escaped for a builtin that would interpret it.
type form string

const (
	verbatim  form = ""
	forFormat form = "_FORMAT" // the first argument of printf
	forEcho   form = "_ECHO"
)

// A variable carries one value to the shell.
type variable struct {
	slot int
	form form
}

// name follows chapter 03 section 4.2.
func (v variable) name() string { return "NL_SECRET_" + strconv.Itoa(v.slot) + string(v.form) }

func (s *Script) declare(v variable) {
	if v.form == forEcho {
		s.declare(variable{v.slot, verbatim})
	}
	if !slices.Contains(s.variables, v) {
		s.variables = append(s.variables, v)
	}
}

// Bind returns the text to give to sh -c, and the NAME=value entries that it
// needs in its environment. The caller wipes the entries after use.
//
// The text first turns the entries into plain shell variables, so that the
// programs it starts do not inherit them (chapter 03 section 4.3). That takes
// no line of its own, so line numbers in the shell's messages stay right.
func (s Script) Bind(values [][]byte) (text string, env [][]byte, err error) {
	for _, v := range s.variables {
		if v.slot < 0 || v.slot >= len(values) {
			return "", nil, fmt.Errorf("shell: no value for slot %d", v.slot)
		}
	}
	var prelude strings.Builder
	for _, v := range s.variables {
		fmt.Fprintf(&prelude, `set -- "$%[1]s"; unset %[1]s; %[1]s=$1; `, v.name())
		if v.form == forEcho {
			// The echo of dash interprets backslashes, and that of bash does not.
			fmt.Fprintf(&prelude, `case $1 in *\\*) [ "$(echo '\\')" = '\' ] || %s=$%s;; esac; `,
				v.name(), variable{v.slot, verbatim}.name())
		}
		env = append(env, v.entry(values[v.slot]))
	}
	if len(env) > 0 {
		prelude.WriteString("shift; ")
	}
	return prelude.String() + s.text, env, nil
}

// entry returns NAME=value, without NULs (chapter 03 section 6.2.1).
func (v variable) entry(value []byte) []byte {
	name := v.name()
	// Sized once, so that append leaves no stray copy.
	out := make([]byte, 0, len(name)+len(value)+4+bytes.Count(value, []byte(`%`))+bytes.Count(value, []byte(`\`)))
	out = append(append(out, name...), '=')
	for _, b := range value {
		switch {
		case b == 0:
		case b == '\\' && v.form != verbatim, b == '%' && v.form == forFormat:
			out = append(out, b, b)
		case b == '-' && v.form == forFormat && len(out) == len(name)+1: // not an option
			out = append(out, `\055`...)
		default:
			out = append(out, b)
		}
	}
	return out
}
