//go:build root

package blockdev

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/go-logr/logr"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
)

// trimRole makes the test binary the first server, the next one, or the user.
const trimRole = "BLOCKDEV_TRIM_ROLE"

// fullFile is a file whose writes to the second page wait for a trim, as on full shards.
type fullFile struct {
	memory
	file    *os.File
	trimmed chan struct{}
}

func (f *fullFile) Read(_ context.Context, p []byte, off int64) error {
	_, err := f.file.ReadAt(p, off)
	return err
}

func (f *fullFile) Write(_ context.Context, p []byte, off int64) error {
	if off == SectorSize && f.trimmed != nil {
		<-f.trimmed
	}
	_, err := f.file.WriteAt(p, off)
	return err
}

func (f *fullFile) Trim(_ context.Context, off, length int64) error {
	_, err := f.file.WriteAt(make([]byte, length), off)
	if f.trimmed != nil {
		close(f.trimmed)
		time.Sleep(20 * time.Millisecond)
	}
	return err
}

func (f *fullFile) Flush(context.Context) error { return nil }

func playTrimRole(role string) {
	switch role {
	case "first", "next":
		server := check(NewServer(Files{os.NewFile(3, "connection"), os.NewFile(4, "memory")}, logr.Discard()))
		device := &fullFile{memory: memory{data: make([]byte, testCapacity)}, file: check(os.OpenFile(os.Args[1], os.O_RDWR, 0))}
		if role == "first" {
			device.trimmed = make(chan struct{})
		}
		time.Sleep(50 * time.Millisecond) // opening the volume
		server.Start(device)
		<-server.Context().Done()
	case "user":
		disk := check(os.OpenFile(os.Args[1], os.O_RDWR|unix.O_DIRECT, 0))
		pages := check(unix.Mmap(-1, 0, 2*SectorSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON))
		page, other := pages[:SectorSize], pages[SectorSize:]
		go func() { check(disk.WriteAt(other, SectorSize)) }()
		time.Sleep(stallTime + 100*time.Millisecond)
		span, server := [2]int64{0, SectorSize}, check(strconv.Atoi(os.Args[2]))
		if _, _, errno := unix.RawSyscall(unix.SYS_IOCTL, disk.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
			panic(errno)
		}
		check(0, unix.Kill(server, unix.SIGKILL))
		copy(page, "written after the trim")
		check(disk.WriteAt(page, 0))
		check(0, disk.Sync())
		time.Sleep(50 * time.Millisecond)
		check(disk.ReadAt(page, 0))
		fmt.Printf("%q\n", bytes.TrimRight(page, "\x00"))
	}
}

// The server is killed as soon as the user has the answer to a trim that went past a stalled write.
func TestAnAnsweredTrimIsNotMadeAgain(t *testing.T) {
	for round := range 12 {
		t.Run(fmt.Sprint(round), func(t *testing.T) {
			g, disk, file := NewWithT(t), check(NewDisk("trim")), filepath.Join(t.TempDir(), "stored")
			defer disk.Close()
			g.Expect(os.WriteFile(file, make([]byte, testCapacity), 0o600)).To(Succeed())
			command := func(role string, args ...string) *exec.Cmd {
				c := exec.CommandContext(context.Background(), args[0], args[1:]...)
				c.Env, c.Stderr, c.SysProcAttr = append(os.Environ(), trimRole+"="+role), os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
				if role != "user" {
					c.ExtraFiles = []*os.File{disk.Connection, disk.Memory}
				}
				return c
			}
			// On a busy CPU, whoever the answer wakes may run before the server goes on.
			first := command("first", "taskset", "-c", "0", "chrt", "--idle", "0", os.Args[0], file)
			g.Expect(first.Start()).To(Succeed())
			defer func() { _ = first.Process.Kill() }()
			user := command("user", "taskset", "-c", "0", os.Args[0], check(disk.Attach()), fmt.Sprint(first.Process.Pid))
			says := bufio.NewScanner(check(user.StdoutPipe()))
			g.Expect(user.Start()).To(Succeed())
			_ = first.Wait()

			next := command("next", os.Args[0], file)
			g.Expect(next.Start()).To(Succeed())
			defer func() { _, _ = next.Process.Kill(), next.Wait() }()
			says.Scan()
			g.Expect(user.Wait()).To(Succeed())
			g.Expect(says.Text()).To(Equal(`"written after the trim"`))
		})
	}
}
