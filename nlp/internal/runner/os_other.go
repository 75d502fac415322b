//go:build !unix

package runner

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
)

// errUnsupported is why this system cannot isolate commands, or nil. A Runner
// can still be made here, for a provider that serves only sdk_proxy actions.
var errUnsupported = fmt.Errorf("commands and secret files need a Unix system, not %s: %w", runtime.GOOS, errors.ErrUnsupported)

const openPlainly = 0

func findShell(name string) (string, error)           { return name, nil }
func harden() error                                   { return nil }
func processAttributes(*account) *syscall.SysProcAttr { return nil }
func signalGroup(int, syscall.Signal) bool            { return false }
func writable(string) bool                            { return false }
func lockDir(string) *os.File                         { return nil }
