package shell

import (
	"regexp"
	"slices"
	"strings"
)

// classifyHoles marks the placeholders that quoting alone would not keep as
// data, because of the command that receives them.
func (c *Command) classifyHoles() {
	refuse(`in text that a second shell will parse; pass it as data, as in VALUE={{nl:NAME}} sh -c 'tool "$VALUE"', or on standard input`,
		c.Code()...)
	words := Unwrap(c.Words)
	if len(words) == 0 {
		return
	}
	refuse("in the name of the program to run", c.Words[0], words[0])
	args := words[1:]
	const asName = "in the name of a variable, which bash may evaluate"
	switch words[0].Program() {
	case "let":
		refuse(inArithmetic, args...)
	case "[[":
		for i, w := range args {
			if slices.Contains([]string{"-eq", "-ne", "-lt", "-le", "-gt", "-ge", "-v"}, w.Text) {
				refuse(inArithmetic, args[max(0, i-1):min(len(args), i+2)]...)
			}
		}
	case "unset", "read":
		refuse(asName, args...)
	case "export", "readonly", "local", "declare", "typeset":
		for _, w := range args {
			if !isAssignment(w.Text) {
				refuse(asName, w)
			}
			if strings.HasPrefix(w.Text, "-") && strings.ContainsAny(w.Text, "inaA") {
				refuse(inArithmetic, args...)
			}
		}
	case "printf":
		if len(args) > 1 && args[0].Text == "-v" {
			refuse(asName, args[1])
			args = args[2:]
		}
		if len(args) > 0 && args[0].Text == "--" {
			args = args[1:]
		}
		for _, w := range args[:min(1, len(args))] {
			if splitsDirective.MatchString(w.Text) {
				refuse(`inside a directive of printf; write printf '%s' and give the placeholder as an argument`, w)
			}
			setForm(forFormat, w)
		}
	case "echo":
		if first := c.Words[0].Text; first == "echo" || first == "command" || first == "builtin" {
			setForm(forEcho, args...)
		}
	}
}

// splitsDirective finds a placeholder that would complete a % or \ sequence.
var splitsDirective = regexp.MustCompile(`^(?s:[^%\\]|\\[^\x00]|%[-+ #0-9.*]*[^-+ #0-9.*\x00])*(?:\\|%[-+ #0-9.*]*)\x00`)

func setForm(f form, words ...Word) {
	for _, w := range words {
		for _, h := range w.holes {
			h.form = f
		}
	}
}

func refuse(reason string, words ...Word) {
	for _, w := range words {
		for _, h := range w.holes {
			if h.refusal == "" {
				h.refusal = reason
			}
		}
	}
}
