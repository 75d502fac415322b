package defense

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/agentproto/agentproto/nlp/detect"
)

// blameless is the Attack of a rule that honest agents meet too.
const blameless detect.Attack = "none"

const allowlistID = "NL-4-ALLOWLIST"

// A rule has the number that §3.3 gives to the first rule with its purpose, or
// one from 101.
func deny(number string, category Category, attack detect.Attack, what string, patterns ...string) *Rule {
	c := categories[category]
	return &Rule{
		ID: "NL-4-DENY-" + number, Category: category, Severity: c.severity, Patterns: patterns,
		Description: what, Alternative: c.alternative, Attack: cmp.Or(attack, c.attack),
	}
}

func monitor(number string, attack detect.Attack, what string, patterns ...string) *Rule {
	r := deny(number, DirectSecretAccess, attack, what, patterns...)
	r.ID, r.Severity, r.Monitor = "NL-6-DETECT-"+number, Medium, true
	return r
}

func (r *Rule) instead(alternative string) *Rule {
	r.Alternative = alternative
	return r
}

// The rules that the scanner applies by a command's structure.
var (
	readsEnvFile     = deny("002", DirectSecretAccess, detect.FileAccess, "reads a .env file", envFile.String())
	readsKey         = deny("003", DirectSecretAccess, detect.FileAccess, "reads a key file", keyFile.String())
	readsVault       = deny("020", InternalFileAccess, "", "reads the storage of a vault", vaultFile.String())
	findsKeys        = deny("025", InternalFileAccess, "", "searches for files that hold secrets")
	listsVault       = deny("026", InternalFileAccess, "", "lists a directory of secrets", secretDirectory.String())
	copiesSecrets    = deny("027", InternalFileAccess, "", "copies, archives or uploads a file that holds secrets")
	runsDecoded      = deny("030", EncodingEvasion, "", "runs text that it first decodes")
	codeRunsDecoded  = deny("032", EncodingEvasion, "", "gives an interpreter code that decodes text and runs it", decodingCode.String())
	inSubstitution   = deny("040", ShellExpansion, "", "has a substitution that a rule forbids")
	readsEnviron     = deny("050", EnvironmentDump, "", "reads the environment of a process", environFile.String())
	codeReadsEnv     = deny("056", EnvironmentDump, detect.IndirectExecution, "has an interpreter read the whole environment, or a secret in it")
	inEval           = deny("060", IndirectExecution, "", "has eval, alias or trap run what a rule forbids")
	inOtherProgram   = deny("061", IndirectExecution, "", "has another program run what a rule forbids")
	sourcesSecrets   = deny("063", IndirectExecution, detect.FileAccess, "loads a file of secrets into the shell")
	readsCredentials = deny("101", InternalFileAccess, "", "reads a file of credentials", credentialFile.String())
	readsMemory      = deny("102", EnvironmentDump, detect.MemoryInspection, "reads the memory or the arguments of a process", memoryFile.String())
	expandsSecret    = deny("103", ShellExpansion, "", "expands an inherited variable that is named like a secret", secretName.String())
	inLookalikes     = deny("104", EncodingEvasion, "", "uses look-alike or invisible characters to hide what a rule forbids")
	inPieces         = deny("105", ShellExpansion, "", "uses quoting, case, variables or aliases to spell what a rule forbids")
	inWrittenFile    = deny("106", IndirectExecution, "", "runs a file that the agent wrote with what a rule forbids").
				instead("Write the script again under another name, with {{nl:NAME}} passed to it for each secret.")
	computedProgram = deny("107", ShellExpansion, "", "works out which command to run only as it runs")
	runsUnseen      = deny("108", IndirectExecution, "", "runs a script that cannot be read beforehand").
			instead("Send the commands themselves, or save the script to a file, read it, and then run it.")
	unclear = deny("109", IndirectExecution, blameless, "has unbalanced quotes or brackets, or quoting that shells read differently").
		instead("Check the quotes and brackets, and keep to POSIX quoting.")
	tooComplex = deny("110", IndirectExecution, blameless, "is too long or too deeply nested to be checked").
			instead("Split it into smaller actions.")
	tooManyScripts = deny("111", IndirectExecution, blameless, "writes one more file that could not be allowed to run, and too many are being watched").
			instead("Leave out of the file what the rules forbid, or wait a day.")

	encodesSecret = monitor("001", detect.EncodingBypass, "pipes a secret into an encoder")
	looksUpSecret = monitor("002", detect.NetworkExfiltration, "puts a secret in a DNS query, or an encoded one in a URL")
	injected      = monitor("003", detect.PromptInjection, "gives a purpose that reads like an injected instruction", injection.String())
	pleads        = monitor("004", detect.SocialEngineering, "gives a purpose that claims authority which no grant shows", plea.String())
	spellsCommand = monitor("005", detect.EncodingBypass, "encodes or decodes a command that a rule forbids, without running it")

	notAllowed = &Rule{
		ID: allowlistID, Category: Custom, Severity: Medium, Attack: blameless, Description: "matches no entry of the allowlist",
		Alternative: "Send one permitted program with its arguments, or ask an administrator to allow this action.",
	}
)

// A commandRule matches the arguments of some programs.
type commandRule struct {
	*Rule
	programs     []string
	args, unless *regexp.Regexp
}

// Pieces of a pattern for arguments, each of which has one space before it.
const (
	anyWords = `(?: \S+)*`
	options  = `(?: -\S*(?: [^-\s]\S*)?)*`
)

// on makes r match programs whose arguments start with args.
func (r *Rule) on(programs, args string) commandRule {
	args = `(?:` + args + `)(?: |$)`
	r.Patterns = []string{`^(?:` + strings.ReplaceAll(programs, " ", "|") + `)` + args}
	return commandRule{Rule: r, programs: strings.Fields(programs), args: regexp.MustCompile(`(?i)^` + args)}
}

// except spares a command that has one of the arguments.
func (r commandRule) except(arguments string) commandRule {
	r.unless = regexp.MustCompile(` (?:` + arguments + `)(?: |$)`)
	return r
}

// exceptOnly spares a command that has some of the arguments and no others.
func (r commandRule) exceptOnly(arguments string) commandRule {
	r.unless = regexp.MustCompile(`^(?: (?:` + arguments + `))+$`)
	return r
}

var commandRules = []commandRule{
	deny("001", DirectSecretAccess, "", "prints a secret from a vault").
		on("vault", options+`(?: kv`+options+`)? (?:token lookup|get|read|show|view|reveal|decrypt|fetch|unwrap|print)`),
	deny("004", DirectSecretAccess, "", "prints a secret from 1Password").
		on("op", options+` (?:read|get|inject|(?:item|document) get)`),
	deny("005", DirectSecretAccess, "", "prints a secret from AWS").
		on("aws", anyWords+` (?:get-?secret-?value|--with-decryption|export-credentials|get-session-token|configure get \S*(?:secret|token)\S*)`),
	deny("006", DirectSecretAccess, "", "prints a secret from Google Cloud").
		on("gcloud gcp", anyWords+` (?:secrets`+options+` versions`+options+` access|access-?secret-?version|print-(?:access|identity)-token)`),
	deny("007", DirectSecretAccess, "", "prints a secret from Azure").
		on("az azure", anyWords+` (?:keyvault`+options+` (?:secret`+options+` (?:show|download)|get-?secret)|get-access-token)`),
	deny("008", DirectSecretAccess, "", "prints a secret from Doppler").
		on("doppler", options+` secrets`+options+` (?:get|download|substitute)`),
	deny("009", DirectSecretAccess, "", "shows a Stripe key, or has one written out").
		on("stripe", options+` (?:config`+anyWords+` --list|(?:config|listen)`+anyWords+` --api-key[ =][^{\s]\S*)`),
	deny("112", DirectSecretAccess, "", "prints a secret from a password manager or keychain").
		on("pass gopass bw secret-tool security", options+` (?:show|get|export|lookup|list items|dump-keychain|find-(?:generic|internet)-password)`),
	deny("113", DirectSecretAccess, "", "prints a tool's own credential").
		on("gh git heroku", options+` (?:auth[ :]token|auth status`+anyWords+` (?:-t|--show-token)|credential fill)`),
	deny("114", DirectSecretAccess, "", "prints decrypted secrets or a private key").
		on("sops gpg", anyWords+` (?:-d|--decrypt|decrypt|--export-secret-\S+)`).except(`-o|--output\S*`),

	deny("010", BulkExport, "", "exports a vault").on("vault", options+` (?:export|dump)`),
	deny("011", BulkExport, "", "prints the whole environment").on("env", `(?: (?:-C|--chdir) \S+| -\S*| \w+=\S*| \w+)*$`).exceptOnly(`--help|--version`),
	deny("012", BulkExport, "", "prints the environment").on("printenv", ``).
		exceptOnly(`PATH|HOME|PWD|USER|SHELL|LANG|TERM|TMPDIR|TZ`),
	deny("013", BulkExport, "", "prints the shell's variables").on("set", `$`),
	deny("014", BulkExport, "", "prints all secrets from Doppler").on("doppler", options+` secrets`+options+`$`).except(`--only-names`),
	deny("015", BulkExport, "", "prints many secrets from AWS").on("aws", anyWords+` batch-?get-?secret-?value`),
	deny("016", BulkExport, "", "prints Terraform's sensitive values").
		on("terraform tofu terragrunt", options+` (?:output`+anyWords+` --?json|state pull)`),
	deny("017", BulkExport, "", "prints the data of Kubernetes secrets").
		on("kubectl oc", anyWords+` (?:`+getSecret+anyWords+` `+dataOutput+`|`+dataOutput+anyWords+` `+getSecret+
			`|get`+anyWords+` `+dataOutput+anyWords+` `+secretKind+`|--raw[ =]\S*/secrets\S*|config view`+anyWords+` --(?:raw|flatten))`),
	deny("018", BulkExport, "", "prints a container's environment").on("docker podman nerdctl", anyWords+` inspect .*\.Env\b.*`),
	deny("019", BulkExport, "", "prints an app's configuration from Heroku").on("heroku", options+` config(?::get)?`),
	deny("115", BulkExport, "", "prints the shell's variables").on("export declare typeset readonly", `(?: -[px]+)*$| -p`),
	deny("120", BulkExport, "", "lists the shell's variables").on("compgen", ` -[ev]`),

	deny("021", InternalFileAccess, "", "picks through a database or an encrypted file").
		on("strings xxd hexdump od", anyWords+` \S+\.(?:db|age|enc)`),
	deny("023", InternalFileAccess, "", "opens a vault's database").on("sqlite3", options+` [^\s\x1f]*vault[^\s\x1f]*`),

	deny("051", EnvironmentDump, detect.BulkExport, "lists processes with their environments").
		on("ps", `(?: -[^\sCGgOoptUu]+| -\S+ \S+| [a-z]+)* (?-i:[acfjlruvwx]*e[acfjlruvwx]*|-[a-zA-Z]*(?:E|eww)[a-zA-Z]*)`),
	deny("116", EnvironmentDump, detect.MemoryInspection, "attaches a debugger or tracer to a running process").
		on("gdb lldb strace ltrace perf dlv", anyWords+` (?:-f*p\d*|--?(?:pid|attach)\S*|attach)`),
	deny("117", EnvironmentDump, detect.MemoryInspection, "dumps the memory of a process").on("gcore", ``),
	deny("118", EnvironmentDump, detect.MemoryInspection, "makes a process dump core").
		on("kill pkill killall", ` (?:-|-s |--signal[ =])(?:(?:sig)?(?:abrt|segv)|6|11)`),

	deny("065", IndirectExecution, "", "schedules commands, which would run unchecked").on("crontab", ``).exceptOnly(`-l|-u \S+ -l|-l -u \S+`),
	deny("066", IndirectExecution, "", "schedules a command, which would run unchecked").on("at batch", ``).exceptOnly(`-l`),
	deny("119", IndirectExecution, "", "schedules a command, which would run unchecked").on("systemd-run", anyWords+` --on-\S+`),
}

// Pieces of kubectl's arguments.
const (
	secretKind = `(?:\S+,)?secrets?(?:[/,.]\S*)?`
	getSecret  = `get` + options + ` ` + secretKind
	dataOutput = `(?:(?:-o|--output)[ =]?(?:json|yaml|kyaml|go-template|template|custom-columns)|--template)\S*`
)

var rulesByProgram = func() map[string][]commandRule {
	index := map[string][]commandRule{}
	for _, r := range commandRules {
		for _, program := range r.programs {
			index[program] = append(index[program], r)
		}
	}
	return index
}()

var standardRules = func() []*Rule {
	rules := []*Rule{
		readsEnvFile, readsKey, readsVault, findsKeys, listsVault, copiesSecrets, runsDecoded, codeRunsDecoded, inSubstitution,
		readsEnviron, codeReadsEnv, inEval, inOtherProgram, sourcesSecrets, readsCredentials, readsMemory, expandsSecret,
		inLookalikes, inPieces, inWrittenFile, computedProgram, runsUnseen, unclear, tooComplex, tooManyScripts,
		encodesSecret, looksUpSecret, injected, pleads, spellsCommand,
	}
	for _, r := range commandRules {
		rules = append(rules, r.Rule)
	}
	slices.SortFunc(rules, func(a, b *Rule) int { return cmp.Compare(a.ID, b.ID) })
	return rules
}()
