package manual

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root = "../.."

// files returns the text of each file whose name ends in suffix, by its path.
func files(t *testing.T, suffix string) map[string]string {
	module, texts := os.DirFS(root), make(map[string]string)
	require.NoError(t, fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case name != "." && strings.HasPrefix(entry.Name(), ".") && entry.IsDir():
			return fs.SkipDir
		case strings.HasSuffix(name, suffix):
			text, err := fs.ReadFile(module, name)
			texts[name] = string(text)
			return err
		}
		return nil
	}))
	require.NotEmpty(t, texts)
	return texts
}

// matches returns the first group of each match.
func matches(pattern, text string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

func prose(page string) string { return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(page, "") }

func anchors(page string) (all []string) {
	for _, heading := range matches(`(?m)^#+ (.*)$`, prose(page)) {
		words := regexp.MustCompile(`[^\pL\pN -]`).ReplaceAllString(strings.ToLower(heading), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func assertExists(t *testing.T, name, page string) {
	t.Helper()
	found, err := fs.Glob(os.DirFS(root), path.Clean(name))
	require.NoError(t, err)
	assert.NotEmpty(t, found, "%s names %s", page, name)
}

func TestLinksResolve(t *testing.T) {
	pages := files(t, ".md")
	for name, page := range pages {
		for _, link := range matches(`\]\(([^):]+)\)`, prose(page)) {
			file, anchor, hasAnchor := strings.Cut(link, "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			assertExists(t, target, name)
			if hasAnchor {
				assert.Contains(t, anchors(pages[target]), anchor, "%s links to %s", name, link)
			}
		}
	}
}

func TestNamedFilesAndTestsExist(t *testing.T) {
	tests := make(map[string]bool)
	for _, source := range files(t, "_test.go") {
		for _, name := range matches(`(?m)^func (\w+)\(`, source) {
			tests[name] = true
		}
	}
	for name, page := range files(t, ".md") {
		for _, test := range matches("`((?:Test|Fuzz|Benchmark)[A-Z]\\w*)[`/]", page) {
			assert.True(t, tests[test], "%s names %s", name, test)
		}
		suffix := `\.go` // elsewhere, a name such as ztnp/permit may be no folder
		if name == "docs/conformance.md" {
			suffix = `(?:\.go)?`
		}
		for _, file := range matches("`((?:npamp|pap|ztnp|muacp|nlp|internal|examples|testvectors)/[a-z0-9_/*]+"+suffix+")`", page) {
			assertExists(t, file, name)
		}
	}
}

func TestTheREADMEsProgramPrintsWhatItSays(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the program needs a POSIX shell")
	}
	programs := matches("(?s)```go\n(.*?)```", files(t, "README.md")["README.md"])
	require.Len(t, programs, 1)
	source := filepath.Join(t.TempDir(), "main.go")
	require.NoError(t, os.WriteFile(source, []byte(programs[0]), 0o600))

	out, err := exec.CommandContext(t.Context(), "go", "run", source).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Equal(t, matches(`// Output: (.*)`, programs[0]), []string{strings.TrimSpace(string(out))})
}
