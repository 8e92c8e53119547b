package image

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/program"
)

// fileSink fills a file that takes the place of path once it is complete. Until then the file has
// no name, so that not even SIGKILL leaves it behind. Where the file system cannot do that, it has
// a temporary one, which is removed on any signal that can be caught.
type fileSink struct {
	file            *os.File
	path, temporary string
	stopWatching    func()

	// mu keeps the temporary name from being made just after a signal has removed it.
	mu        sync.Mutex
	named     bool
	discarded bool
}

// Replace returns a Sink that fills a sparse file beside path, and renames it to path when it
// is finished. If path exists its owner stays, and so does its access list.
func Replace(path string, length int64, mode fs.FileMode) (Sink, error) {
	return replace(path, length, mode, createUnnamed)
}

func replace(path string, length int64, mode fs.FileMode, unnamed func(path string) (*os.File, error)) (Sink, error) {
	s := &fileSink{path: path, temporary: filepath.Join(filepath.Dir(path), ".ecvolume-"+rand.Text())}
	s.stopWatching = program.OnFatalSignal(s.discard)
	var err error
	if s.file, err = unnamed(path); err != nil {
		err = s.name(func() (err error) {
			s.file, err = os.OpenFile(s.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
			return err
		})
	}
	if err != nil {
		s.stopWatching()
		return nil, fmt.Errorf("create %s: %w", path, withoutPath(err))
	}
	if err := s.prepare(length, mode); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// withoutPath keeps the temporary name out of a message.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

func (s *fileSink) prepare(length int64, mode fs.FileMode) error {
	if err := s.keepOwner(); err != nil {
		return err
	}
	_ = s.file.Chmod(mode) // not every file system has modes
	if err := copyAccessList(s.file, s.path); err != nil {
		return fmt.Errorf("keep the access list of %s: %w", s.path, err)
	}
	if err := s.file.Truncate(length); err != nil {
		return fmt.Errorf("make %s %d bytes long: %w", s.path, length, withoutPath(err))
	}
	return nil
}

func (s *fileSink) keepOwner() error {
	var old, made syscall.Stat_t
	if err := syscall.Stat(s.path, &old); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("%s: %w", s.path, err)
	}
	if syscall.Fstat(int(s.file.Fd()), &made) == nil && made.Uid == old.Uid && made.Gid == old.Gid {
		return nil
	}
	if err := s.file.Chown(int(old.Uid), int(old.Gid)); err != nil {
		return fmt.Errorf("%s belongs to user %d and group %d, and a file that replaces it cannot (%w): remove it first, or name another",
			s.path, old.Uid, old.Gid, withoutPath(err))
	}
	return nil
}

// name has link give the file its temporary name, unless it has it.
func (s *fileSink) name(link func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.discarded {
		return errors.New("interrupted")
	}
	if s.named {
		return nil
	}
	err := link()
	s.named = err == nil
	return err
}

func (s *fileSink) discard() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.discarded = true; s.named {
		_ = os.Remove(s.temporary)
	}
}

func (s *fileSink) Put(p []byte, offset int64) error { return writeSparse(s.file, p, offset) }

func writeSparse(file *os.File, p []byte, offset int64) error {
	const fileBlock = 4 << 10
	for at, data := range DataRuns(p, fileBlock) {
		if _, err := file.WriteAt(data, offset+at); err != nil {
			return err
		}
	}
	return nil
}

func (s *fileSink) Finish() error {
	if err := s.file.Sync(); err != nil {
		return err
	}
	// A link cannot replace a file, so an unnamed one too goes by way of the temporary name.
	if err := s.name(func() error { return linkUnnamed(s.file, s.temporary) }); err != nil {
		return fmt.Errorf("create %s: %w", s.path, err)
	}
	if err := os.Rename(s.temporary, s.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(s.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (s *fileSink) Close() {
	_ = s.file.Close()
	s.discard()
	s.stopWatching()
}
