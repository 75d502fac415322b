//go:build linux || darwin

package nlpipc

import (
	"cmp"
	"io/fs"
	"net"
	"syscall"
)

const maxPathBytes = len(syscall.RawSockaddrUnix{}.Path) - 1

func fileOwner(info fs.FileInfo) int {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return int(stat.Uid)
	}
	return -1
}

// peerUID asks the kernel which user is at the other end of conn.
func peerUID(conn *net.UnixConn) (uid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) { uid, err = socketPeerUID(int(fd)) })
	return uid, cmp.Or(controlErr, err)
}
