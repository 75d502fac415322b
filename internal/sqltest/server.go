package sqltest

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// A Server is a PostgreSQL server of one test's own.
type Server struct {
	Database Database
	dir      string
	port     int
}

// StartServer starts a server on loopback, which lasts as long as the test.
func StartServer(t *testing.T) *Server {
	program(t, "initdb")
	dir, err := os.MkdirTemp("", "agentproto-postgres") // only its owner can enter a t.TempDir
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	password, passwordFile := rand.Text(), filepath.Join(dir, "password")
	require.NoError(t, os.WriteFile(passwordFile, []byte(password), 0o644))
	if os.Geteuid() == 0 {
		owner, err := user.Lookup("postgres")
		require.NoError(t, err)
		uid, err := strconv.Atoi(owner.Uid)
		require.NoError(t, err)
		require.NoError(t, os.Chown(dir, uid, -1))
	}

	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	s := &Server{dir: dir, port: listener.Addr().(*net.TCPAddr).Port}
	s.Database = Database(fmt.Sprintf("postgres://test:%s@%s/postgres?sslmode=disable", password, listener.Addr()))
	s.run(t, "initdb", "-U", "test", "-A", "password", "--pwfile", passwordFile, "--no-locale", "--no-sync")
	require.NoError(t, listener.Close())
	t.Cleanup(func() {
		if _, err := os.Stat(filepath.Join(dir, "data", "postmaster.pid")); err == nil {
			s.Crash(t)
		}
	})
	s.Start(t)
	return s
}

// Start returns once the server has recovered and takes connections.
func (s *Server) Start(t *testing.T) {
	s.run(t, "pg_ctl", "start", "-w", "-l", filepath.Join(s.dir, "log"),
		"-o", fmt.Sprintf("-p %d -c listen_addresses=127.0.0.1 -c unix_socket_directories=", s.port))
}

// Crash stops the server at once, with no checkpoint.
func (s *Server) Crash(t *testing.T) { s.run(t, "pg_ctl", "stop", "-w", "-m", "immediate") }

func (s *Server) run(t *testing.T, name string, args ...string) {
	args = append([]string{program(t, name), "-D", filepath.Join(s.dir, "data")}, args...)
	if os.Geteuid() == 0 { // PostgreSQL refuses to run as root
		args = append([]string{"runuser", "-u", "postgres", "--"}, args...)
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = s.dir
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
}
