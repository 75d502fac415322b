//go:build !linux && !darwin

package nlpipc

import (
	"errors"
	"io/fs"
	"net"
)

// A maxPathBytes of zero turns sockets off.
const maxPathBytes = 0

func fileOwner(fs.FileInfo) int { return -1 }

func peerUID(*net.UnixConn) (int, error) { return 0, errors.ErrUnsupported }
