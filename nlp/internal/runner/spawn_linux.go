package runner

import (
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// denyInspection also keeps commands of the same user out of this process's
// memory and environment.
func denyInspection() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }

// A spawner starts processes from one thread of its own. The no_new_privs flag
// and the parent-death signal both belong to a thread, and the rest of the
// program should get neither.
type spawner struct {
	jobs chan func()
	done chan struct{}
}

func newSpawner(allowSetuid bool) (*spawner, error) {
	s := &spawner{jobs: make(chan func()), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		runtime.LockOSThread() // never unlocked, so the thread is not reused
		for job := range s.jobs {
			job()
		}
	}()
	var err error
	if !allowSetuid { // chapter 03 section 4.3
		s.do(func() { err = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) })
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *spawner) do(job func()) {
	done := make(chan struct{})
	s.jobs <- func() { job(); close(done) }
	<-done
}

func (s *spawner) start(path string, args []string, attr *os.ProcAttr) (p *os.Process, err error) {
	attr.Sys.Pdeathsig = syscall.SIGKILL
	s.do(func() { p, err = os.StartProcess(path, args, attr) })
	return p, err
}

func (s *spawner) close() {
	close(s.jobs)
	<-s.done
}
