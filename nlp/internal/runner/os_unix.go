//go:build unix

package runner

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// errUnsupported is why this system cannot isolate commands, or nil.
var errUnsupported error

// openPlainly keeps an open from following a link or waiting on a pipe.
const openPlainly = syscall.O_NOFOLLOW | syscall.O_NONBLOCK

func findShell(name string) (string, error) {
	path, err := exec.LookPath(cmp.Or(name, "/bin/sh"))
	if err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

// harden applies chapter 03 sections 6.3 and 6.7. Commands inherit the limit.
func harden() error {
	// Go marks its own descriptors, but not those that it was started with.
	open, _ := os.ReadDir("/dev/fd")
	for _, entry := range open {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
	return errors.Join(unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}), denyInspection())
}

// processAttributes gives a command its own session: one group to kill, and no
// terminal to prompt on.
func processAttributes(as *account) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Setsid: true}
	if as != nil {
		attr.Credential = &syscall.Credential{Uid: uint32(as.uid), Gid: uint32(as.gid)}
	}
	return attr
}

// signalGroup reports whether the group had a process to signal.
func signalGroup(leader int, signal syscall.Signal) bool {
	return syscall.Kill(-leader, signal) == nil
}

func writable(dir string) bool { return unix.Access(dir, unix.W_OK|unix.X_OK) == nil }

// lockDir opens and locks a directory of this user. It returns nil for anything
// else, and for one that a live runner holds.
func lockDir(name string) *os.File {
	dir, err := os.OpenFile(name, os.O_RDONLY|syscall.O_DIRECTORY|openPlainly, 0)
	if err != nil {
		return nil
	}
	var stat unix.Stat_t
	fd := int(dir.Fd())
	if unix.Fstat(fd, &stat) != nil || int(stat.Uid) != os.Geteuid() || unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) != nil {
		_ = dir.Close()
		return nil
	}
	return dir
}
