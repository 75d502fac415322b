//go:build unix

package runner

import (
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
)

func fileCommand(t *testing.T, template string) Command {
	c := command(t, template)
	c.Values[0].AsFile = true
	return c
}

func requireMode(t *testing.T, want fs.FileMode, name string) {
	t.Helper()
	info, err := os.Lstat(name)
	require.NoError(t, err)
	require.Equal(t, want, info.Mode().Perm(), name)
}

func contents(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(data)
}

func TestTemporaryFileIsPrivateAndShredded(t *testing.T) {
	r := newRunner(t, Config{})
	lines := strings.Split(run(t, r, fileCommand(t, `echo §; ls -l §; ls -ld "$(dirname §)"; cat §; ln § link`)).Stdout, "\n")
	require.True(t, strings.HasPrefix(lines[1], "-r--------"), lines[1])
	require.True(t, strings.HasPrefix(lines[2], "drwx------"), lines[2])
	require.Equal(t, marker, lines[3])
	require.NoDirExists(t, filepath.Dir(lines[0]))
	// The second link shows what became of the blocks.
	left := contents(t, filepath.Join(r.cfg.Dir, "link"))
	require.Len(t, left, len(secret))
	require.NotEqual(t, secret, left)
}

func TestShreddingFollowsNoLink(t *testing.T) {
	r := newRunner(t, Config{})
	result := run(t, r, fileCommand(t, `echo keep > other; rm -f § && ln -s "$PWD/other" § && ln -s "$PWD" §.dir && mkfifo §.fifo`))
	require.Zero(t, result.ExitCode, result.Stderr)
	require.Equal(t, "keep\n", contents(t, filepath.Join(r.cfg.Dir, "other")))
}

func TestTemporaryFileExpiresUnderALongCommand(t *testing.T) {
	r := newRunner(t, Config{FileLifetime: 50 * time.Millisecond})
	require.Equal(t, Result{}, run(t, r, fileCommand(t, `while [ -e § ]; do sleep 0.02; done`)))
}

func TestWriteFile(t *testing.T) {
	r := newRunner(t, Config{})
	first, err := r.WriteFile("a", "/etc/../tmp/app.env", []byte("one"))
	require.NoError(t, err)
	require.Equal(t, "app.env", filepath.Base(first))
	require.True(t, strings.HasPrefix(first, filepath.Join(r.cfg.TempDir, dirPrefix)))
	requireMode(t, 0o600, first)
	requireMode(t, 0o700, filepath.Dir(filepath.Dir(first)))

	other, err := r.WriteFile("b", "app.env", []byte("other"))
	require.NoError(t, err)
	again, err := r.WriteFile("a", "app.env", []byte("two"))
	require.NoError(t, err)
	require.Equal(t, first, again)
	require.Equal(t, []string{"two", "other"}, []string{contents(t, first), contents(t, other)})

	for _, name := range []string{"..", "a/..", "/", ".", "-rf", "a\nb", "a\x00", "$(x)", strings.Repeat("x", 300)} {
		_, err := r.WriteFile("a", name, nil)
		require.ErrorIs(t, err, nlp.ErrMalformed, name)
	}
	r.RemoveFiles("a")
	require.NoFileExists(t, first)
	require.FileExists(t, other)
	require.NoError(t, r.Close())
	left, err := os.ReadDir(r.cfg.TempDir)
	require.NoError(t, err)
	require.Empty(t, left)
	_, err = r.WriteFile("a", "", nil)
	require.ErrorIs(t, err, nlp.ErrClosed)
}

func TestRenderedFilesAreBounded(t *testing.T) {
	r := newRunner(t, Config{TempDir: sharedTempDir(t)})
	for i := range maxOwnerFiles {
		_, err := r.WriteFile("a", strconv.Itoa(i), nil)
		require.NoError(t, err)
	}
	_, err := r.WriteFile("a", "", nil)
	require.ErrorIs(t, err, nlp.ErrLimitExceeded)
	_, err = r.WriteFile("a", "0", nil)
	require.NoError(t, err)

	// A partner can name any number of agents.
	r.files.count += maxRenderedFiles - maxOwnerFiles
	_, err = r.WriteFile("b", "", nil)
	require.ErrorIs(t, err, nlp.ErrLimitExceeded)
	require.Len(t, r.files.owners, 1)
	r.RemoveFiles("a")
	_, err = r.WriteFile("b", "", nil)
	require.NoError(t, err)
}

func TestRemovedDirectoryIsMadeAgain(t *testing.T) {
	r := newRunner(t, Config{})
	name, err := r.WriteFile("a", "f", nil)
	require.NoError(t, err)
	for _, lost := range []string{filepath.Dir(name), filepath.Dir(filepath.Dir(name))} {
		require.NoError(t, os.RemoveAll(lost))
		name, err = r.WriteFile("a", "f", []byte("back"))
		require.NoError(t, err)
		require.Equal(t, "back", contents(t, name))
	}
}

func TestOnlyOrphansAreSwept(t *testing.T) {
	live := newRunner(t, Config{})
	parent := live.cfg.TempDir
	kept, err := live.WriteFile("a", "", []byte(secret))
	require.NoError(t, err)
	orphan, unrelated := filepath.Join(parent, dirPrefix+"dead"), filepath.Join(parent, "nl-secure-1000")
	for _, dir := range []string{orphan, unrelated} {
		require.NoError(t, os.Mkdir(dir, 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "f"), []byte(secret), 0o400))
	}
	require.NoError(t, os.Symlink(unrelated, filepath.Join(parent, dirPrefix+"link")))
	newRunner(t, Config{TempDir: parent})
	require.NoDirExists(t, orphan)
	require.Equal(t, secret, contents(t, kept))
	require.Equal(t, secret, contents(t, filepath.Join(unrelated, "f")))
}

// sharedTempDir returns a directory that every user can reach, in memory if
// that can be had.
func sharedTempDir(t *testing.T) string {
	parent := "/dev/shm"
	if !writable(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "runner-test-")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	require.NoError(t, os.Chmod(dir, 0o755))
	return dir
}

func TestSeparateUser(t *testing.T) {
	if os.Geteuid() != 0 {
		_, err := New(Config{User: "54321"})
		require.ErrorContains(t, err, "only root")
		return
	}
	dir := sharedTempDir(t)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "providers"), []byte("private"), 0o640))
	r := newRunner(t, Config{User: "54321:54322", Dir: dir, TempDir: dir})
	result := run(t, r, fileCommand(t, `id -u; id -G; echo "$HOME" > /dev/stdout; cat §; cat providers; ls "$(dirname §)"; rm -f §`))
	require.Equal(t, "54321\n54322\n/\n"+marker, result.Stdout)
	require.Equal(t, 3, strings.Count(result.Stderr, "\n"), result.Stderr)
}
