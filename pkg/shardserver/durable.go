package shardserver

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// What a file's name may have added to it.
const (
	// temporarySuffix is for a file that is being made.
	temporarySuffix = ".tmp"
	// spareSuffix is for a file that counts in place of the one without it.
	spareSuffix = ".new"
	// asideSuffix is for a file that was replaced. What failed to read may be a last copy, so it is not deleted.
	asideSuffix = ".unreadable"
)

type syncer interface{ Sync() error }

// syncFile makes every failure final, a full disk too: the kernel may have dropped what it could not write.
func syncFile(file syncer) error {
	if err := file.Sync(); err != nil {
		return fmt.Errorf("%w: %w", ErrDiskFailed, err)
	}
	return nil
}

// createAtomically makes a file that after a crash is either absent or whole.
func createAtomically(dir vfs.Dir, name string, fill func(vfs.File) error) error {
	temporary := name + temporarySuffix
	file, err := dir.Create(temporary)
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = syncFile(file)
	}
	_ = file.Close()
	if err == nil {
		err = dir.Rename(temporary, name)
	}
	if err != nil {
		_ = dir.Remove(temporary)
		return err
	}
	return syncFile(dir)
}

// replaceFile puts a new file in place of a bad one. After a crash one of them counts, and is whole.
// It returns the new file's name, or none if the old one still counts.
func replaceFile(dir vfs.Dir, name string, fill func(vfs.File) error) (string, error) {
	if err := createAtomically(dir, name+spareSuffix, fill); err != nil {
		return "", err
	}
	return promoteSpare(dir, name)
}

// promoteSpare gives a spare its proper name, which is the only one that the first release looks for.
// A corrupt inode cannot be renamed, and then the spare keeps its own.
func promoteSpare(dir vfs.Dir, name string) (string, error) {
	spare := name + spareSuffix
	if err := dir.Rename(name, name+asideSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return spare, nil
	}
	if err := syncFile(dir); err != nil || dir.Rename(spare, name) != nil {
		return spare, err
	}
	return name, syncFile(dir)
}

func outOfRoom(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// exhausted reports whether an error is the process's own, and says nothing of the disk.
func exhausted(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// blamesFile reports whether a write that failed might work in another file.
func blamesFile(err error) bool {
	return err != nil && !errors.Is(err, ErrDiskFailed) && !outOfRoom(err) && !exhausted(err)
}

// noteWrite classifies the outcome of writing size bytes, and remembers it for Status.
func (s *Store) noteWrite(err error, size int64) error {
	if err == nil {
		return nil
	}
	free, _ := s.dir.Free()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case errors.Is(err, ErrDiskFailed):
	case outOfRoom(err):
		if s.wantsFree == 0 {
			s.log.Error(err, "The disk is full; still serving reads and deletes")
		}
		s.wantsFree = max(size, free+1)
		return fmt.Errorf("%w: %w", ErrDiskFull, err)
	case exhausted(err):
		return err
	default:
		err = fmt.Errorf("%w: %w", ErrDiskFailed, err)
	}
	if s.failure == nil {
		s.failure = err
		s.log.Error(err, "The disk failed; serving only reads and deletes until restarted")
	}
	return err
}

// noteDamage counts and logs a failed check.
func (s *Store) noteDamage(err error) error {
	if errors.Is(err, ErrDamaged) {
		// A dying disk can fail thousands of reads a second: log the 1st, 2nd, 4th and so on.
		if count := s.checksumFailures.Add(1); count&(count-1) == 0 {
			s.log.Error(err, "Found damage; a scrub mends it", "failures", count)
		}
	}
	return err
}
