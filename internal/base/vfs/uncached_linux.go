package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
)

func (d *diskDir) OpenUncached(name string) (File, error) {
	file, err := d.open(name, unix.O_RDONLY|unix.O_DIRECT)
	if errors.Is(err, unix.EINVAL) {
		file, err = d.open(name, unix.O_RDONLY)
		return evictingFile{file}, err
	}
	return directFile{file}, err
}

// memoryPage is a multiple of PageSize, and of the sector that direct reads must be aligned to.
var memoryPage = int64(os.Getpagesize())

// wholePages returns the pages that hold size bytes at offset.
func wholePages(offset int64, size int) (start, length int64) {
	start = offset &^ (memoryPage - 1)
	return start, (offset + int64(size) - start + memoryPage - 1) &^ (memoryPage - 1)
}

// A directFile was opened with O_DIRECT. The kernel writes dirty pages back before it reads them.
type directFile struct{ diskFile }

func (f directFile) ReadAt(p []byte, offset int64) (int, error) {
	start, length := wholePages(offset, len(p))
	buf := bufpool.Get(int(length + memoryPage))
	defer bufpool.Put(buf)
	pages := buf[-uintptr(unsafe.Pointer(&buf[0]))&uintptr(memoryPage-1):][:length]

	got, skipped := 0, int(offset-start)
	for got < skipped+len(p) {
		var n int
		err := retry(func() (err error) {
			n, err = unix.Pread(int(f.Fd()), pages[got:], start+int64(got))
			return err
		})
		if errors.Is(err, unix.EINVAL) {
			return f.readUnaligned(p, offset)
		}
		if err != nil {
			return 0, &fs.PathError{Op: "read", Path: f.Name(), Err: err}
		}
		// Only the end of the file makes a read stop within a page.
		if got += n; n == 0 || int64(n)%memoryPage != 0 {
			break
		}
	}
	if n := copy(p, pages[min(skipped, got):got]); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// readUnaligned is for a file system that takes O_DIRECT, but wants larger units than pages.
func (f directFile) readUnaligned(p []byte, offset int64) (int, error) {
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, 0); err != nil {
		return 0, os.NewSyscallError("fcntl", err)
	}
	return evictingFile(f).ReadAt(p, offset)
}

// An evictingFile is on a file system without O_DIRECT. It drops from the cache what it is about to read.
type evictingFile struct{ diskFile }

func (f evictingFile) ReadAt(p []byte, offset int64) (int, error) {
	if start, length := wholePages(offset, len(p)); length > 0 {
		_ = unix.Fadvise(int(f.Fd()), start, length, unix.FADV_DONTNEED)
	}
	return f.diskFile.ReadAt(p, offset)
}
