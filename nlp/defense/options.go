package defense

import (
	"slices"
	"strings"
)

// separate rewrites a group of short options, such as -sT.env, as the first of
// the letters that take a value and then that value: -T .env.
func separate(args []string, letters string) (separated []string) {
	for _, arg := range args {
		at := strings.IndexAny(arg, letters)
		if at < 0 || arg[0] != '-' || strings.HasPrefix(arg, "--") {
			separated = append(separated, arg)
			continue
		}
		if separated = append(separated, "-"+arg[at:at+1]); at+1 < len(arg) {
			separated = append(separated, arg[at+1:])
		}
	}
	return separated
}

// valuesOf returns the values of options, given apart or after an equals sign.
func valuesOf(args []string, options ...string) (values []string) {
	for i, arg := range args {
		switch name, value, joined := strings.Cut(arg, "="); {
		case !slices.Contains(options, name):
		case joined:
			values = append(values, value)
		case i+1 < len(args):
			values = append(values, args[i+1])
		}
	}
	return values
}

// notFiles gives, by program, the letters of the options whose values are not its input.
var notFiles = map[string]string{
	"grep": "eABCm", "egrep": "eABCm", "fgrep": "eABCm", "zgrep": "eABCm", "rg": "eABCmgt", "sed": "e", "awk": "eFv",
	"perl": "eE", "ruby": "e", "scp": "ioF", "rsync": "e", "zip": "x",
}

var notFilesLong = setOf("--regexp --expression --glob --exclude")

// fileOperands returns the operands of c that name files.
func fileOperands(c *call) (names []string) {
	letters, programOptions := notFiles[c.program], []string{"-f", "--file"}
	args := separate(textsOf(c.args), letters)
	if hasProgramFirst[c.program] && c.program != "jq" && c.program != "yq" {
		args, programOptions = separate(textsOf(c.args), letters+"f"), append(programOptions, "-e", "--regexp", "--expression")
	}
	needsProgram := hasProgramFirst[c.program] && valuesOf(args, programOptions...) == nil
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case c.program == "jq" && (arg == "--arg" || arg == "--argjson"):
			i += 2
		case notFilesLong[arg] || len(arg) == 2 && arg[0] == '-' && strings.Contains(letters, arg[1:]):
			i++
		case strings.HasPrefix(arg, "--include="):
			names = append(names, strings.TrimPrefix(arg, "--include="))
		case strings.HasPrefix(arg, "-"), c.program == "yq" && (arg == "e" || arg == "eval"):
		case needsProgram:
			needsProgram = false
		default:
			names = append(names, arg)
		}
	}
	return names
}
