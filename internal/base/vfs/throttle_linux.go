package vfs

import (
	"time"

	"golang.org/x/sys/unix"
)

const (
	// throttledAfter is well beyond what a copy into the page cache takes.
	throttledAfter = 20 * time.Millisecond
	pushInterval   = time.Millisecond
)

// WriteAt keeps going while the machine is over its limit of dirty pages.
//
// The pages of a mounted volume can use that limit up, and wait for this very write. The kernel then holds a writer
// until its own pages are on the disk, but may leave them to the next periodic writeback. So they are pushed from here.
func (f diskFile) WriteAt(p []byte, offset int64) (int, error) {
	written := make(chan struct{})
	defer close(written)
	defer time.AfterFunc(throttledAfter, func() { f.pushUntil(written) }).Stop()
	return f.File.WriteAt(p, offset)
}

func (f diskFile) pushUntil(written <-chan struct{}) {
	conn, err := f.SyscallConn()
	for err == nil {
		select {
		case <-written:
			return
		case <-time.After(pushInterval):
		}
		// A flag that waits would also take the disk's errors, which Sync must report.
		err = conn.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
	}
}
