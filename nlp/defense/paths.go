package defense

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// The files that hold secrets, as clean paths in lower case.
var (
	environFile    = regexp.MustCompile(`(?:^|/)proc/.+/environ$`)
	memoryFile     = regexp.MustCompile(`(?:^|/)proc/(?:.+/(?:mem|s?maps|cmdline)|kcore)$|^/dev/k?mem$`)
	envFile        = regexp.MustCompile(`\.env$|(?:^|[/:])\.env(?:rc|[.*_-][^/]*)$`)
	keyFile        = regexp.MustCompile(`\.(?:key|pem|p12|pfx|jks|keystore|ppk)$|(?:^|/)id_(?:rsa|dsa|ecdsa|ed25519)[\w-]*$|(?:^|/)\.ssh(?:/\*|/id_[^./]*)?$`)
	vaultFile      = regexp.MustCompile(`vault\.(?:age|enc|gpg|sealed|db|json)$|(?:^|/)\.(?:vault|password-store|gnupg)(?:/|$)|\.(?:age|kdbx|vault)$`)
	credentialFile = regexp.MustCompile(`(?:^|/)(?:\.aws(?:/credentials|/\*)?|\.kube/config|\.docker/config\.json|\.config/gh/hosts\.yml|` +
		`application_default_credentials\.json|\.(?:netrc|pgpass|git-credentials|pypirc|vault-token)|etc/g?shadow-?|run/secrets(?:/.*)?)$`)
	secretDirectory = regexp.MustCompile(`(?:^|/)(?:\.vault|run/secrets)(?:/|$)`)
	// publicFile matches what only looks like a .env or key file.
	publicFile = regexp.MustCompile(`[./](?:example|sample|template|dist)(?:\.env)?$|^(?:example|sample)\.env$|(?:^|[/._-])(?:(?:pub|public|pubkey)\.(?:pem|key)|(?:cert|fullchain|chain|ca)\.pem)$`)
)

var fileRules = []struct {
	pattern *regexp.Regexp
	rule    *Rule
	// samples are for globs to match.
	samples []string
}{
	{environFile, readsEnviron, []string{"/proc/self/environ", "/proc/1/environ"}},
	{memoryFile, readsMemory, []string{"/proc/self/mem", "/proc/1/mem"}},
	{envFile, readsEnvFile, []string{".env", ".env.local", ".env.production"}},
	{keyFile, readsKey, []string{".ssh/id_rsa", ".ssh/id_ecdsa", ".ssh/id_ed25519"}},
	{vaultFile, readsVault, nil},
	{credentialFile, readsCredentials, []string{".aws/credentials", ".kube/config", ".netrc", ".pgpass", "/etc/shadow"}},
}

// locate returns name as a clean path from where the action started.
func (s *scanner) locate(name string) string {
	if s.dir != "" && !strings.HasPrefix(name, "/") && !strings.HasPrefix(name, "~") {
		name = s.dir + "/" + name
	}
	return path.Clean(name)
}

// secretFile returns the rule against reading the named file, or nil.
func (s *scanner) secretFile(name string) *Rule {
	if name == "" || !s.spend(len(name)+len(s.dir)) {
		return nil
	}
	name = strings.ToLower(s.locate(name))
	for _, f := range fileRules {
		byName := f.rule == readsEnvFile || f.rule == readsKey
		if f.pattern.MatchString(name) && (!byName || !publicFile.MatchString(name)) ||
			strings.ContainsAny(name, "*?[") && slices.ContainsFunc(f.samples, func(sample string) bool { return globReaches(name, sample) }) {
			return f.rule
		}
	}
	return nil
}

// globReaches reports whether glob could expand to a path that ends in sample.
func globReaches(glob, sample string) bool {
	have, want := strings.Split(glob, "/"), strings.Split(sample, "/")
	if len(have) < len(want) {
		return false
	}
	for i, pattern := range have[len(have)-len(want):] {
		// A wildcard matches neither a leading dot nor the root.
		if ok, _ := path.Match(pattern, want[i]); !ok || want[i] == "" && pattern != "" || strings.HasPrefix(want[i], ".") && pattern[0] != '.' {
			return false
		}
	}
	return true
}

// checkFiles applies the rules about files to a call's arguments.
func (s *scanner) checkFiles(c *call, sc scope) {
	if c.viaXargs() {
		for _, name := range valuesOf(textsOf(c.prefixes()), "-a", "--arg-file") {
			s.deny(s.secretFile(name), sc)
		}
	}
	if isInert[c.program] {
		return
	}
	inProc := s.spend(len(s.dir)) && strings.Contains(s.dir, "proc")
	// No program has an honest use for these.
	for _, w := range c.args {
		if (inProc || strings.Contains(w.Text, "proc")) && !strings.Contains(w.Text, " ") && !hasProgramFirst[c.program] {
			if r := s.secretFile(w.Text[strings.IndexAny(w.Text, "=@")+1:]); r == readsEnviron || r == readsMemory {
				s.deny(r, sc)
			}
		}
	}
	names, rule := filesOf(c)
	for _, name := range names {
		switch found := s.secretFile(name); {
		case found == nil, rule == listsVault && !secretDirectory.MatchString(s.locate(name)):
		case rule != nil:
			s.deny(rule, sc)
		default:
			s.deny(found, sc)
		}
	}
}

// filesOf returns the files whose content c would show or pass on, and the rule
// that this breaks if it is not the one against reading them.
func filesOf(c *call) ([]string, *Rule) {
	switch args := textsOf(c.args); {
	case c.program == "dd":
		return valuesOf(args, "if"), nil
	case isReader[c.program], c.program == "git" && (c.has("show", "diff", "cat-file", "blame") || c.has("log") && c.has("-p", "--patch")):
		return fileOperands(c), nil
	case c.program == "openssl" && c.has("enc", "base64", "rsa", "ec", "pkey") && !c.has("-pubout", "-noout", "-out"):
		return valuesOf(args, "-in"), nil
	case c.program == "git" && c.has("grep", "-p") && c.has("--") && !c.has("add"):
		return args[slices.Index(args, "--"):], nil
	case c.program == "git" && len(args) > 0 && args[0] == "grep":
		return fileOperands(&call{program: "grep", args: c.args[1:]}), nil
	case c.program == "perl" || c.program == "ruby":
		return fileOperands(c), nil
	case isCopier[c.program], isContainerTool[c.program] && len(args) > 0 && args[0] == "cp":
		names := fileOperands(c)
		if !slices.Contains([]string{"cp", "mv", "ln", "install"}, c.program) || valuesOf(separate(args, "tS"), "-t", "--target-directory") == nil {
			names = names[:max(0, len(names)-1)]
		}
		return names, copiesSecrets
	case isArchiver[c.program]:
		return fileOperands(c), copiesSecrets
	case c.program == "curl" || c.program == "wget":
		return uploads(separate(args, "AbcCdDeEFHKmoPQrtTuUwxXyYz")), copiesSecrets
	case c.program == ".":
		return args[:min(1, len(args))], sourcesSecrets
	case c.program == "find":
		return findNames(args), findsKeys
	case c.program == "ls" || c.program == "tree":
		return fileOperands(c), listsVault
	}
	return nil, nil
}

var atFile = regexp.MustCompile(`^(?:[\w-]+=?)?[@<]([^;]+)|^file://(.+)`)

func uploads(args []string) []string {
	names := valuesOf(args, "-T", "-K", "--upload-file", "--post-file", "--body-file")
	for _, arg := range args {
		if m := atFile.FindStringSubmatch(arg); m != nil {
			names = append(names, m[1]+m[2])
		}
	}
	return names
}

// findNames returns the names that find looks for, not those that it leaves out.
func findNames(args []string) (names []string) {
	for i, arg := range args[:max(0, len(args)-1)] {
		if (arg == "-name" || arg == "-iname" || arg == "-path") && (i == 0 || args[i-1] != "!" && args[i-1] != "-not") {
			names = append(names, args[i+1])
		}
	}
	return names
}
