package runner

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// maxOverwrite is more than any file that a runner writes. It bounds the work
// for one that a command has grown.
const maxOverwrite = 64 << 20

// shred overwrites every regular file at or under name with random bytes, and
// removes it all (chapter 03 section 7.4). It follows no link.
func shred(name string) error {
	return errors.Join(overwrite(name), os.RemoveAll(name))
}

func overwrite(name string) error {
	info, err := os.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.IsDir():
		_ = os.Chmod(name, 0o700) // a command may have locked it; ReadDir will tell
		entries, err := os.ReadDir(name)
		for _, entry := range entries {
			err = errors.Join(err, overwrite(filepath.Join(name, entry.Name())))
		}
		return err
	case !info.Mode().IsRegular():
		return nil
	}
	if err := os.Chmod(name, 0o600); err != nil {
		return err
	}
	file, err := os.OpenFile(name, os.O_WRONLY|openPlainly, 0)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.Reader, min(info.Size(), maxOverwrite))
	return errors.Join(err, file.Sync(), file.Close())
}

// remove shreds name, if it is not empty, and logs a failure.
func (f *files) remove(name string) {
	if name == "" {
		return
	}
	if err := shred(name); err != nil {
		f.logger.Error("nlp: a secret file could not be shredded", "err", err)
	}
}

// sweep shreds the directories of this user's dead runners (NL-3.5.5).
func (f *files) sweep() {
	entries, _ := os.ReadDir(f.parent) // what cannot be listed cannot be swept
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), dirPrefix) {
			continue
		}
		if dir := lockDir(filepath.Join(f.parent, entry.Name())); dir != nil {
			f.logger.Warn("nlp: removing secret files that an earlier run left", "dir", dir.Name())
			f.remove(dir.Name())
			_ = dir.Close()
		}
	}
}
