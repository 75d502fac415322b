package defense

import (
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/internal/shell"
)

func setOf(names string) map[string]bool {
	set := map[string]bool{}
	for name := range strings.FieldsSeq(names) {
		set[name] = true
	}
	return set
}

// What programs do with their arguments.
var (
	isEcho = setOf("echo printf")
	// isInert: neither opens nor runs them.
	isInert = setOf("echo printf : true false test [ [[ for which type man whereis basename dirname")
	// isManager: holds secrets, and has a name that is seldom anything else.
	isManager = setOf("vault op aws gcloud az doppler kubectl heroku terraform")
	// isReader: prints the files that they name.
	isReader = setOf(`cat tac nl head tail less more most bat batcat view vi vim nano ed ex strings xxd od hexdump hd base32 base64 basenc
		rev sort uniq cut paste join comm diff sdiff cmp column fold fmt pr expand iconv shuf zcat look envsubst dd
		grep egrep fgrep zgrep rg ag ack sed awk jq yq`)
	// hasProgramFirst: takes a pattern or a program before its files.
	hasProgramFirst = setOf("grep egrep fgrep zgrep rg ag ack sed awk jq yq")
	isCopier        = setOf("cp scp rsync install mv ln")
	isArchiver      = setOf("tar zip 7z gzip bzip2 xz zstd cpio")
	isLookup        = setOf("dig nslookup host drill")
	isTransformer   = setOf("base32 base64 basenc xxd od hexdump hd uuencode uudecode rev tr gzip gunzip zcat bzip2 bunzip2 bzcat xz unxz xzcat zstd")
	// isCarrier: runs a command that stands somewhere among them.
	isCarrier = setOf(`sudo env xargs timeout find doppler op vault dotenv direnv npx uv poetry pipenv bundle conda flock chroot nsenter
		unshare strace ltrace sshpass runuser parallel screen tmux script systemd-run taskset chrt unbuffer setpriv`)
	// isContainerTool: is a carrier after exec or run.
	isContainerTool = setOf("docker docker-compose podman nerdctl kubectl oc heroku")
	// takesScripts: is a carrier that gives an argument to a shell.
	takesScripts = setOf("screen tmux script flock parallel runuser env npx")
	// hasSubcommands: has its own env, set or export.
	hasSubcommands = setOf("go git npm yarn pnpm conda poetry uv pipenv helm config direnv bundle dotenv")
)

var sameAs = map[string]string{
	"nodejs": "node", "bun": "node", "deno": "node", "pypy": "python", "gawk": "awk", "mawk": "awk", "nawk": "awk",
	"bao": "vault", "gpg2": "gpg", "source": ".",
}

// programName returns the name under which the rules know a program.
func programName(path string) string {
	name := strings.TrimSuffix(strings.ToLower(path[strings.LastIndexByte(path, '/')+1:]), ".exe")
	if bare := strings.TrimRight(name, "0123456789."); inlineOptions[bare] != "" || bare == "pypy" {
		name = bare
	}
	if strings.HasSuffix(name, "-vault") {
		return "vault"
	}
	if other, ok := sameAs[name]; ok {
		return other
	}
	return name
}

// A call is a command, seen past prefixes such as sudo.
type call struct {
	*shell.Command
	name    shell.Word
	program string
	args    []shell.Word
	// carried marks a call that is only a guess among another's arguments.
	carried bool
}

func newCall(c *shell.Command) *call {
	words := shell.Unwrap(c.Words)
	if len(words) == 0 {
		return &call{Command: c}
	}
	return &call{Command: c, name: words[0], program: programName(words[0].Text), args: words[1:]}
}

func (c *call) has(arguments ...string) bool {
	return slices.ContainsFunc(c.args, func(w shell.Word) bool { return slices.Contains(arguments, w.Text) })
}

// prefixes returns the words before the program's name.
func (c *call) prefixes() []shell.Word { return c.Words[:max(0, len(c.Words)-len(c.args)-1)] }

// operands returns the arguments that are not options.
func (c *call) operands() (operands []shell.Word) {
	for _, w := range c.args {
		if !strings.HasPrefix(w.Text, "-") {
			operands = append(operands, w)
		}
	}
	return operands
}

// transforms reports a program that encodes or decodes.
func (c *call) transforms() bool {
	return isTransformer[c.program] || c.program == "openssl" && c.has("enc", "base64", "-d")
}

func literalWords(texts ...string) []shell.Word {
	words := make([]shell.Word, len(texts))
	for i, text := range texts {
		words[i].Text = text
	}
	return words
}

func textsOf(words []shell.Word) []string {
	texts := make([]string, len(words))
	for i, w := range words {
		texts[i] = w.Text
	}
	return texts
}
