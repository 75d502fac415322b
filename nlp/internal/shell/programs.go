package shell

import (
	"slices"
	"strings"
)

// Program returns the last element of the path that w names.
func (w Word) Program() string { return w.Text[strings.LastIndexByte(w.Text, '/')+1:] }

// IsShell reports whether program is a POSIX-like shell.
func IsShell(program string) bool {
	switch program {
	case "sh", "bash", "dash", "ash", "ksh", "mksh", "zsh", "fish", "csh", "tcsh":
		return true
	}
	return false
}

// wrapper describes programs that run their arguments as a command: the short
// options that take a value, and how many operands precede the command.
func wrapper(program string) (valued string, operands int, ok bool) {
	switch program {
	case "command", "builtin", "nohup", "setsid", "busybox", "coproc":
		return "", 0, true
	case "sudo", "doas":
		return "CDghpRTUu", 0, true
	case "env":
		return "uC", 0, true
	case "exec":
		return "a", 0, true
	case "time":
		return "fo", 0, true
	case "nice", "ionice", "watch":
		return "cn", 0, true
	case "stdbuf":
		return "eio", 0, true
	case "xargs":
		return "adEILnPs", 0, true
	case "timeout":
		return "ks", 1, true
	}
	return "", 0, false
}

// longValued lists the wrappers' long options that take a value.
var longValued = []string{
	"--unset", "--chdir", "--user", "--group", "--signal", "--kill-after", "--adjustment", "--interval",
	"--arg-file", "--max-args", "--max-procs", "--delimiter",
}

// skipOptions returns words after the leading options.
func skipOptions(words []Word, valued string) []Word {
	for len(words) > 0 && strings.HasPrefix(words[0].Text, "-") {
		option := words[0].Text
		words = words[1:]
		if option == "--" {
			break
		}
		short := !strings.HasPrefix(option, "--") && strings.IndexAny(option, valued) == len(option)-1
		if (short || slices.Contains(longValued, option)) && len(words) > 0 {
			words = words[1:]
		}
	}
	return words
}

// Unwrap returns the command that words run in the end, past prefixes such as
// sudo, env and timeout.
func Unwrap(words []Word) []Word {
	for len(words) > 1 {
		program := words[0].Program()
		valued, operands, ok := wrapper(program)
		if !ok || program == "command" && strings.EqualFold(words[1].Text, "-v") {
			break
		}
		rest := skipOptions(words[1:], valued)
		for len(rest) > 0 && isAssignment(rest[0].Text) {
			rest = rest[1:]
		}
		if len(rest) <= operands {
			break
		}
		words = rest[operands:]
	}
	return words
}

// Code returns the words of c that a shell, here or on another host, will parse
// as a script.
func (c *Command) Code() []Word {
	words := Unwrap(c.Words)
	if len(words) == 0 {
		return nil
	}
	switch words[0].Program() {
	case "eval", "alias":
		return words[1:]
	case "trap":
		operands := skipOptions(words[1:], "")
		return operands[:min(1, len(operands))]
	}
	// These may stand anywhere, as in docker exec and sshpass.
	for i, w := range words {
		switch program := w.Program(); {
		case program == "ssh" && (i == 0 || words[0].Program() == "sshpass"):
			const valued = "BbcDEeFIiJLlmOoPpQRSWw"
			if rest := skipOptions(words[i+1:], valued); len(rest) > 0 {
				return skipOptions(rest[1:], valued)
			}
		case IsShell(program) || program == "su":
			if script := optionC(words[i+1:], program == "su"); script != nil {
				return script
			}
		}
	}
	var code []Word
	if c.ReadsScript() {
		for _, r := range c.Redirects {
			code = append(code, r.Body)
		}
	}
	return code
}

// optionC returns the script that args give with -c. Only su takes an operand
// before it.
func optionC(args []Word, operand bool) []Word {
	found := false
	for i := 0; i < len(args); i++ {
		switch text := args[i].Text; {
		case text == "--command":
			found = true
		case strings.HasPrefix(text, "--command="):
			script := args[i]
			script.Text = strings.TrimPrefix(text, "--command=")
			return []Word{script}
		case strings.HasPrefix(text, "--"):
		case strings.HasPrefix(text, "-") || strings.HasPrefix(text, "+"):
			found = found || strings.Contains(text, "c")
			if strings.HasSuffix(text, "o") || strings.HasSuffix(text, "O") {
				i++
			}
		case found:
			return args[i : i+1]
		case !operand:
			return nil
		}
		operand = operand && strings.HasPrefix(args[min(i, len(args)-1)].Text, "-")
	}
	return nil
}

// IsStdin reports whether path names standard input.
func IsStdin(path string) bool { return path == "/dev/stdin" || strings.HasSuffix(path, "/fd/0") }

// ReadsScript reports whether c is a shell that takes its script from standard
// input.
func (c *Command) ReadsScript() bool {
	words := Unwrap(c.Words)
	if len(words) == 0 || !IsShell(words[0].Program()) {
		return false
	}
	operands := skipOptions(words[1:], "oO")
	return len(operands) == 0 || IsStdin(operands[0].Text) ||
		slices.ContainsFunc(words[1:], func(w Word) bool { return w.Text == "-s" })
}
