package nlpipc

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// SocketPath returns where §2.2 puts a provider's socket: under
// $XDG_RUNTIME_DIR if that is set, and otherwise under /tmp.
func SocketPath(organizationID, providerID string) (string, error) {
	for _, id := range []string{organizationID, providerID} {
		if !filepath.IsLocal(id) || id == "." || strings.ContainsAny(id, `/\`+"\x00") {
			return "", configError("%.64q cannot be part of a socket's path", id)
		}
	}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "nl-protocol", providerID+".sock"), nil
	}
	return filepath.Join("/tmp/nl-protocol", organizationID, providerID+".sock"), nil
}

// Listen creates a Unix socket with mode 0660 (§2.2), and its directory, if
// that is missing, with mode 0750. It refuses a directory that is another
// user's, or in which anyone could replace the socket. It takes over a socket that a dead provider left
// behind, but never a live one or another kind of file. Closing the listener
// removes the socket.
func Listen(path string) (net.Listener, error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	info, err := os.Stat(dir)
	if err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	if uid := fileOwner(info); uid != 0 && uid != os.Geteuid() || info.Mode()&0o002 != 0 && info.Mode()&fs.ModeSticky == 0 {
		return nil, configError("%q belongs to another user, or anyone may write to it; put the socket elsewhere", dir)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.DialTimeout("unix", path, time.Second); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if this fails, so does Listen
		}
	}
	ln, err := net.Listen("unix", path)
	if err != nil {
		return nil, fmt.Errorf("nlpipc: %w", err)
	}
	if err := os.Chmod(path, 0o660); err != nil {
		return nil, errors.Join(fmt.Errorf("nlpipc: %w", err), ln.Close())
	}
	return ln, nil
}

func checkPath(path string) error {
	switch {
	case maxPathBytes == 0:
		return fmt.Errorf("nlpipc: sockets need Linux or macOS; use standard streams or nlphttp: %w", errors.ErrUnsupported)
	case path == "" || path[0] == '@' || path[0] == 0:
		// An abstract socket has no permissions.
		return configError("a socket needs a path in the file system")
	case len(path) > maxPathBytes:
		return configError("a socket's path may have at most %d bytes", maxPathBytes)
	}
	return nil
}
