package architecture

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/agentproto/agentproto/"

var protocols = []string{"npamp", "pap", "ztnp", "muacp", "nlp"}

type pkg struct {
	ImportPath, Dir, Doc                              string
	GoFiles, Imports, TestImports, XTestImports, Deps []string
}

// packages returns the module's packages, by their path within it.
func packages(t *testing.T) map[string]pkg {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-json", module+"...").Output()
	require.NoError(t, err)
	all := make(map[string]pkg)
	for dec := json.NewDecoder(bytes.NewReader(out)); dec.More(); {
		var p pkg
		require.NoError(t, dec.Decode(&p))
		all[strings.TrimPrefix(p.ImportPath, module)] = p
	}
	for _, root := range protocols {
		require.Contains(t, all, root)
	}
	return all
}

// owner returns the protocol to which a package belongs, or "". A package in
// internal/ belongs to the protocol that starts its name.
func owner(path string) string {
	path = strings.TrimPrefix(path, "internal/")
	if i := slices.IndexFunc(protocols, func(p string) bool { return strings.HasPrefix(path, p) }); i >= 0 {
		return protocols[i]
	}
	return ""
}

var (
	transports = regexp.MustCompile(`quic-go|websocket|modelcontextprotocol|^net/http$|^database/sql$|^os/exec$`)
	drivers    = regexp.MustCompile(`jackc/pgx|modernc.org/sqlite`)
	effects    = regexp.MustCompile(`^(net|tls)\.(Dial|Listen$|Listen[A-Z]|Lookup|Resolve)|^os\.(Open|Create|Read|Write|Mkdir|Remove|Stat|Getenv|StartProcess)`)
)

func TestImportRules(t *testing.T) {
	all := packages(t)
	for path, p := range all {
		assert.NotEmpty(t, p.Doc, "%s has no package comment", path)
		if strings.HasPrefix(path, "examples/") {
			for _, imported := range slices.Concat(p.Imports, p.TestImports, p.XTestImports) {
				assert.NotContains(t, imported, "internal", "%s could not be copied out of the module", path)
			}
			continue
		}
		for _, dep := range p.Deps {
			if inside, ok := strings.CutPrefix(dep, module); ok && owner(inside) != "" {
				assert.Equal(t, owner(inside), owner(path), "%s depends on %s", path, inside)
			}
			if !strings.HasSuffix(path, "test") && !strings.Contains(path, "internal/") { // an internal one counts through its users
				assert.NotRegexp(t, drivers, dep, "%s chooses a database driver", path)
				assert.NotEqual(t, "testing", dep, "%s is not for tests", path)
			}
		}
	}
	for _, root := range protocols {
		requireNoEffects(t, all[root])
		for _, dep := range all[root].Deps {
			assert.NotRegexp(t, transports, dep, "%s is not pure", root)
		}
	}
}

// requireNoEffects fails if p opens a socket, a file or a process.
func requireNoEffects(t *testing.T, p pkg) {
	for _, name := range p.GoFiles {
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		require.NoError(t, err)
		for node := range ast.Preorder(file) {
			if selector, ok := node.(*ast.SelectorExpr); ok {
				if from, ok := selector.X.(*ast.Ident); ok {
					assert.NotRegexp(t, effects, from.Name+"."+selector.Sel.Name, "in %s/%s", p.ImportPath, name)
				}
			}
		}
	}
}
