package shardserver

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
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
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		if s.wantsFree == 0 {
			s.log.Error(err, "The disk is full; still serving reads and deletes")
		}
		s.wantsFree = max(size, free+1)
		return fmt.Errorf("%w: %w", ErrDiskFull, err)
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE), errors.Is(err, syscall.ENOMEM):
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
