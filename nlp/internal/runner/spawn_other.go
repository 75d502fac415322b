//go:build !linux

package runner

import "os"

func denyInspection() error { return nil }

// A spawner starts processes. Only on Linux does it need a thread of its own.
type spawner struct{}

func newSpawner(bool) (*spawner, error) { return &spawner{}, nil }

func (*spawner) start(path string, args []string, attr *os.ProcAttr) (*os.Process, error) {
	if errUnsupported != nil {
		return nil, errUnsupported
	}
	return os.StartProcess(path, args, attr)
}

func (*spawner) close() {}
