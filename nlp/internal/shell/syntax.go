// Package shell reads POSIX shell commands, with the common bash extensions,
// far enough to know the quoting at every byte and the words of every simple
// command. It never runs anything.
//
// [Rewrite] uses that to turn placeholders into variable references, and the
// interceptor uses [Parse] to see a command as the shell will. No Go library
// that the module depends on has a shell parser.
package shell

// A Word is one shell word.
type Word struct {
	// Text is the word without its quotes. Expansions stay as written.
	Text string
	// Vars names the parameters that the word expands.
	Vars []string
	// Dynamic reports an expansion or substitution of any kind.
	Dynamic bool

	quoted bool
	holes  []*hole
}

// Quoted reports whether any part of the word is quoted or escaped.
func (w Word) Quoted() bool { return w.quoted }

// A Redirect is one redirection.
type Redirect struct {
	// Op is the operator without its descriptor number, such as ">>".
	Op     string
	Target Word
	// Body is the text of a here-document or here-string.
	Body Word
}

// A Command is one simple command.
type Command struct {
	Assigns   []Word
	Words     []Word
	Redirects []*Redirect
	// From is the command piped into this one, if any.
	From *Command
	// FromGroup reports that a group stands on either side of that pipe, so
	// From may not be all that feeds it.
	FromGroup bool
	// Parent is the command in one of whose words this one is substituted.
	Parent *Command
}

// A Tree is a parsed script.
type Tree struct {
	// Commands lists every simple command, at any depth, in the order in which
	// they start.
	Commands []*Command
	// Doubt, unless empty, names the first construct that is malformed or that
	// shells read differently. What follows it is a best guess.
	Doubt string
	// TooDeep reports nesting past MaxDepth. The rest was not read.
	TooDeep bool
}

// MaxDepth bounds the nesting of substitutions and subshells.
const MaxDepth = 32

// Parse reads text. It always returns what it could make out.
func Parse(text string) Tree { return parse(text).Tree }
