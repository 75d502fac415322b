package runner

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"sync"

	"github.com/agentproto/agentproto/nlp"
)

// dirPrefix starts the name of a runner's directory. The interceptor's rules
// know its first two words.
const dirPrefix = "nl-secure-agentproto-"

// Bounds on rendered files, which stay in memory until they are removed.
const (
	maxOwnerFiles    = 256
	maxRenderedFiles = 10_000
	maxRenderedBytes = 256 << 20
)

var fileName = regexp.MustCompile(`^[\pL\pN_.][\pL\pN_.+@=, -]{0,62}$`)

// files keeps secret files in one private directory, made when first needed.
// The directory is locked for as long as its runner lives.
type files struct {
	parent  string
	account *account
	logger  *slog.Logger

	mu       sync.Mutex
	dir      *os.File
	owners   map[string]*ownerFiles
	count    int // of rendered files
	rendered int // bytes
}

type ownerFiles struct {
	dir   string
	sizes map[string]int
}

func newFiles(parent string, as *account, logger *slog.Logger) (*files, error) {
	if parent == "" {
		if parent = "/dev/shm"; !writable(parent) {
			parent = os.TempDir()
			logger.Warn("nlp: secret files may reach a disk; set TempDir to a RAM-backed directory", "dir", parent)
		}
	}
	parent, err := filepath.Abs(parent)
	if err != nil {
		return nil, err
	}
	f := &files{parent: parent, account: as, logger: logger}
	f.sweep()
	return f, nil
}

// mkdir makes a directory with an unpredictable name. A separate user may pass
// through it, but can neither list nor change it.
func (f *files) mkdir(parent, prefix string) (string, error) {
	dir := filepath.Join(parent, prefix+rand.Text())
	if err := os.Mkdir(dir, 0o700); err != nil || f.account == nil {
		return dir, err
	}
	return dir, os.Chmod(dir, 0o711)
}

// intact reports whether the private directory is still where it was made.
func (f *files) intact() bool {
	if f.dir == nil {
		return false
	}
	held, err := f.dir.Stat()
	named, namedErr := os.Lstat(f.dir.Name())
	return err == nil && namedErr == nil && os.SameFile(held, named)
}

// ensure makes the private directory, anew if something has removed it.
func (f *files) ensure() error {
	for range 3 { // another runner may sweep it before it is locked
		if f.intact() {
			return nil
		}
		f.forget()
		if errUnsupported != nil {
			return errUnsupported
		}
		name, err := f.mkdir(f.parent, dirPrefix)
		if err != nil {
			return err
		}
		f.dir = lockDir(name)
	}
	return errors.New("the directory of secret files cannot be locked")
}

func (f *files) forget() {
	if f.dir != nil {
		_ = f.dir.Close()
	}
	f.dir, f.owners, f.count, f.rendered = nil, map[string]*ownerFiles{}, 0, 0
}

func (f *files) write(name string, content []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Chmod(mode), f.account.give(file), file.Close()); err != nil {
		f.remove(name)
	}
	return err
}

// temporary writes a read-only file in *dir, which it makes if that is empty.
func (f *files) temporary(dir *string, content []byte) (name string, err error) {
	if *dir == "" {
		f.mu.Lock()
		if err = f.ensure(); err == nil {
			*dir, err = f.mkdir(f.dir.Name(), "")
		}
		f.mu.Unlock()
		if err != nil {
			return "", err
		}
	}
	name = filepath.Join(*dir, rand.Text())
	return name, f.write(name, content, 0o400)
}

func (f *files) render(owner, name string, content []byte) (string, error) {
	if name == "" {
		name = rand.Text()
	}
	if name = path.Base(name); !fileName.MatchString(name) || name == "." || name == ".." {
		return "", nlp.Errorf(nlp.ErrMalformed, "output_path must end in a plain file name of at most 63 characters")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.hasRoom(owner, name, len(content)) {
		return "", nlp.Errorf(nlp.ErrLimitExceeded, "too many rendered files are kept; reuse an output_path")
	}
	own, err := f.owner(owner)
	if err != nil {
		return "", isolationError("the file could not be written", err)
	}
	// The old file stays until the new one is whole.
	draft, final := filepath.Join(own.dir, rand.Text()), filepath.Join(own.dir, name)
	if err = f.write(draft, content, 0o600); err == nil {
		f.remove(final)
		err = os.Rename(draft, final)
	}
	if err != nil {
		f.remove(draft)
		return "", isolationError("the file could not be written", err)
	}
	old, replaces := own.sizes[name]
	if own.sizes[name] = len(content); !replaces {
		f.count++
	}
	f.rendered += len(content) - old
	return final, nil
}

// hasRoom is asked before an owner's directory is made, so a refusal leaves none.
func (f *files) hasRoom(owner, name string, size int) bool {
	var sizes map[string]int
	if own := f.owners[owner]; own != nil {
		sizes = own.sizes
	}
	old, replaces := sizes[name]
	return (replaces || len(sizes) < maxOwnerFiles && f.count < maxRenderedFiles) && f.rendered-old+size <= maxRenderedBytes
}

// owner returns an owner's directory, making it if need be.
func (f *files) owner(id string) (*ownerFiles, error) {
	if err := f.ensure(); err != nil {
		return nil, err
	}
	if own := f.owners[id]; own != nil {
		if info, err := os.Lstat(own.dir); err == nil && info.IsDir() {
			return own, nil
		}
		f.dropOwner(id)
	}
	dir, err := f.mkdir(f.dir.Name(), "")
	if err != nil {
		return nil, err
	}
	f.owners[id] = &ownerFiles{dir, map[string]int{}}
	return f.owners[id], nil
}

func (f *files) removeOwner(id string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dropOwner(id)
}

func (f *files) dropOwner(id string) {
	if own := f.owners[id]; own != nil {
		f.remove(own.dir)
		for _, size := range own.sizes {
			f.rendered -= size
		}
		f.count -= len(own.sizes)
		delete(f.owners, id)
	}
}

func (f *files) close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.forget()
	if !f.intact() {
		return nil
	}
	return shred(f.dir.Name())
}
