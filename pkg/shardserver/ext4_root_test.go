//go:build root && linux

package shardserver

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func runTool(t *testing.T, name string, args ...string) {
	t.Helper()
	if output, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %s: %v: %s", name, strings.Join(args, " "), err, output)
	}
}

// mountImage returns a file that holds an ext4 file system, and where that is mounted.
func mountImage(t *testing.T) (image, mounted string) {
	image, mounted = filepath.Join(t.TempDir(), "image"), t.TempDir()
	runTool(t, "mkfs.ext4", "-q", "-b", "4096", "-e", "continue", image, "32M")
	runTool(t, "mount", "-o", "loop", image, mounted)
	t.Cleanup(func() { runTool(t, "umount", mounted) })
	return image, mounted
}

// rotImage flips a bit beneath the file system, at an offset from where some bytes are first found.
func rotImage(t *testing.T, image string, near []byte, offset int) {
	t.Helper()
	contents, err := os.ReadFile(image)
	must(t, err)
	at := bytes.Index(contents, near)
	if at < 0 {
		t.Fatalf("%q is not on the disk", near)
	}
	file, err := os.OpenFile(image, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt([]byte{contents[at+offset] ^ 1}, int64(at+offset))
	must(t, errors.Join(err, file.Close()))
}

// cachedPages returns a digit for each page of a file: 1 if the kernel has it in its cache.
func cachedPages(t *testing.T, file *os.File) string {
	t.Helper()
	info, err := file.Stat()
	must(t, err)
	mapped, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	defer func() { _ = unix.Munmap(mapped) }()
	pages := make([]byte, (len(mapped)-1)/os.Getpagesize()+1)
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	for i := range pages {
		pages[i] = '0' + pages[i]&1
	}
	return string(pages)
}

// pin keeps a file's pages in the cache, whatever else the machine needs memory for.
func pin(t *testing.T, path string, size int) {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer func() { _ = file.Close() }()
	mapped, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(mapped) })
	must(t, unix.Mlock(mapped))
}

func TestRootVerifyFindsRotBeneathARealCache(t *testing.T) {
	image, mounted := mountImage(t)
	records := makeRecords(64, 128, 1<<19)
	s := newRealShard(t, mounted, records...)
	pin(t, s.segment(), int(endOf(records[2])))
	wantFoundBeneathTheCache(t, s.Client, records, func(name string, offset int64) {
		magic := markMagic
		if name == superblockNames[0] {
			magic = superblockMagic
		}
		rotImage(t, image, []byte(magic), int(offset))
	})
}

func TestRootVerifyLeavesTheCacheAsItIs(t *testing.T) {
	_, mounted := mountImage(t)
	records := makeRecords(1<<16, 1<<16)
	s := newRealShard(t, mounted, records...)
	file, err := os.Open(s.segment())
	must(t, err)
	defer func() { _ = file.Close() }()
	must(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	must(t, readBack(t, s.Client, records[1], 0, 1<<17))
	before := cachedPages(t, file)
	must(t, errors.Join(verdicts(t, s.Client, records)...))
	if after := cachedPages(t, file); after != before || !strings.Contains(before, "01") {
		t.Fatalf("the cache had the pages\n%s, and has\n%s", before, after)
	}
}

// Such a file can be neither opened, renamed nor deleted.
func TestRootASegmentWithACorruptInodeIsRebuilt(t *testing.T) {
	image, mounted := mountImage(t)
	records := makeRecords(64, 4160)
	s := newRealShard(t, mounted, records...)
	must(t, s.dir.Close())
	runTool(t, "umount", mounted)
	runTool(t, "debugfs", "-w", "-R", "clri "+segmentName(testSegment), image)
	runTool(t, "mount", "-o", "loop", image, mounted)
	if os.Rename(s.segment(), s.segment()+".moved") == nil {
		t.Fatal("the inode is sound")
	}
	s.dir = realDir(t, mounted)
	s.Client = serve(t, s.dir)
	wantHolding(t, inventory(t, s.Client), 0, true)
	must(t, s.Fill(t.Context(), testSegment, records...))
	s.restart()
	wantHolding(t, inventory(t, s.Client), endOf(records[1]), true)
	wantIntact(t, s.Client, records)
	must(t, s.Collect(t.Context(), 5, aboveAll, nil))
}
