//go:build interop

package interop_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const peerTimeout = 3 * time.Minute

// python prepares testdata/script under the interpreter $INTEROP_PYTHON, which
// has the packages of requirements.txt.
func python(t *testing.T, script string, args ...string) *exec.Cmd {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("testdata", script))
	require.NoError(t, err)
	return peer(t, peerSetting(t, "INTEROP_PYTHON"), append([]string{"-B", "-u", path}, args...))
}

// node prepares testdata/script with the packages of package.json, installed
// in $INTEROP_NODE_DIR. Node finds modules beside a script, so it runs a copy.
func node(t *testing.T, script string, args ...string) *exec.Cmd {
	t.Helper()
	modules := filepath.Join(peerSetting(t, "INTEROP_NODE_DIR"), "node_modules")
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata")))
	require.NoError(t, os.Symlink(modules, filepath.Join(dir, "node_modules")))
	return peer(t, "node", append([]string{filepath.Join(dir, script)}, args...))
}

// peer returns a command that is killed when the test ends, and whose standard
// error goes to the test's log.
func peer(t *testing.T, program string, args []string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), peerTimeout)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr = t.Output()
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// peerSetting fails when name is unset: whoever passes the build tag wants the
// peers to run.
func peerSetting(t *testing.T, name string) string {
	t.Helper()
	value := os.Getenv(name)
	require.NotEmpty(t, value, "set %s; see testvectors/README.md", name)
	return value
}
