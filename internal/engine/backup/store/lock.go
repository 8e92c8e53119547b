package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// A lock is held for one listing or one unlink, so whoever has it for lockPatience is stopped.
const lockInterval, lockPatience = time.Millisecond, time.Minute

// locked keeps deletions out of a directory's listing, which comes in no order and could otherwise
// miss both a deleted file and one made just before that. It does without on a file system that has no locks.
func locked(ctx context.Context, dir *os.File, how int, do func() error) error {
	for start := time.Now(); errors.Is(syscall.Flock(int(dir.Fd()), how|syscall.LOCK_NB), syscall.EWOULDBLOCK); {
		if time.Since(start) > lockPatience {
			return fmt.Errorf("another process keeps %s locked", dir.Name())
		}
		if err := pause.For(ctx, lockInterval); err != nil {
			return err
		}
	}
	defer func() { _ = syscall.Flock(int(dir.Fd()), syscall.LOCK_UN) }()
	return do()
}

func readNames(ctx context.Context, dir *os.File) (names []string, err error) {
	err = locked(ctx, dir, syscall.LOCK_EX, func() error {
		names, err = dir.Readdirnames(0)
		return err
	})
	return names, err
}
