//go:build root

package blockdev

import (
	"bufio"
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/go-logr/logr"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
)

// These make the test binary a server of a file, or the user of a disk.
const runAsServer, runAsUser = "BLOCKDEV_SERVER", "BLOCKDEV_USER"

var kills = flag.Int("kills", 100, "how many servers are killed")

func TestMain(m *testing.M) {
	if path := os.Getenv(runAsServer); path != "" {
		serveFile(path)
	} else if path := os.Getenv(runAsUser); path != "" {
		useDisk(path)
	} else if role := os.Getenv(trimRole); role != "" {
		playTrimRole(role)
	} else {
		m.Run()
	}
}

func check[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func serveFile(path string) {
	server := check(NewServer(Files{os.NewFile(3, "connection"), os.NewFile(4, "memory")}, logr.Discard()))
	server.Start(&cached{memory: memory{data: check(os.ReadFile(path))}, file: check(os.OpenFile(path, os.O_WRONLY, 0))})
	fmt.Println("resumed")
	<-server.Context().Done()
}

// useDisk checks every read against what it has written, and seldom flushes. It ends with its input.
func useDisk(path string) {
	const users = 4
	disk := check(os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0))
	for user := range int64(users) {
		go usePart(disk, user*testCapacity/users, testCapacity/users)
	}
	check(io.Copy(io.Discard, os.Stdin))
}

func usePart(disk *os.File, start, size int64) {
	want, got := make([]byte, size), check(unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON))
	for round := byte(1); ; round++ {
		length := SectorSize * (1 + rand.Int64N(1<<rand.IntN(10)))
		offset := SectorSize * rand.Int64N(1+(size-length)/SectorSize)
		switch part, chance := want[offset:][:length], rand.IntN(200); {
		case chance == 0:
			check(0, disk.Sync())
		case chance < 10:
			span := [2]int64{start + offset, length}
			if _, _, errno := unix.Syscall(unix.SYS_IOCTL, disk.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
				panic(errno)
			}
			clear(part)
		case chance < 120:
			for sector := int64(0); sector < length; sector += SectorSize {
				part[sector], part[sector+SectorSize-1] = round, byte(chance)
			}
			check(disk.WriteAt(got[:copy(got, part)], start+offset))
		default:
			if check(disk.ReadAt(got[:length], start+offset)); !bytes.Equal(got[:length], part) {
				panic(fmt.Sprintf("the %d bytes at %d are wrong", length, start+offset))
			}
		}
	}
}

// A kept is a disk whose servers are processes.
type kept struct {
	*WithT
	*Disk
	path, file string
	server     *exec.Cmd
	says       *bufio.Scanner
}

func keep(t *testing.T) *kept {
	k := &kept{WithT: NewWithT(t), file: filepath.Join(t.TempDir(), "stored"), Disk: check(NewDisk(fmt.Sprint(rand.Uint64())))}
	k.Expect(os.WriteFile(k.file, make([]byte, testCapacity), 0o600)).To(Succeed())
	k.startServer()
	k.path = check(k.Attach())
	t.Cleanup(func() {
		k.killServer()
		k.Close()
		k.Eventually(isBound, patience).WithArguments(k.path, k.label).Should(BeFalse())
	})
	return k
}

func (k *kept) startServer() {
	k.server = exec.CommandContext(context.Background(), os.Args[0])
	k.server.Env, k.server.Stderr = append(os.Environ(), runAsServer+"="+k.file), os.Stderr
	k.server.ExtraFiles, k.server.SysProcAttr = []*os.File{k.Connection, k.Memory}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	k.says = bufio.NewScanner(check(k.server.StdoutPipe()))
	k.Expect(k.server.Start()).To(Succeed())
}

func (k *kept) killServer() {
	_ = k.server.Process.Kill()
	_ = k.server.Wait()
}

func TestKilledServersLoseNoWriteAndFailNoRequest(t *testing.T) {
	k := keep(t)
	user := exec.CommandContext(t.Context(), os.Args[0])
	user.Env, user.Stderr = append(os.Environ(), runAsUser+"="+k.path), os.Stderr
	input := check(user.StdinPipe())
	k.Expect(user.Start()).To(Succeed())
	ended := make(chan error, 1)
	go func() { ended <- user.Wait() }()

	for range *kills {
		// The others die while they start or replay.
		if rand.IntN(3) > 0 {
			k.Expect(k.says.Scan()).To(BeTrue())
			written := k.header.head.Load()
			k.Eventually(func() bool { return k.header.head.Load() > written || len(ended) > 0 }, patience, time.Millisecond).Should(BeTrue())
		}
		time.Sleep(rand.N(30 * time.Millisecond))
		k.killServer()
		k.startServer()
		k.Expect(ended).NotTo(Receive())
	}
	k.Expect(input.Close()).To(Succeed())
	// It cannot end with a request that was never answered.
	k.Eventually(ended, patience).Should(Receive(Succeed()))
}

func TestASecondServerWaitsForTheFirstToDie(t *testing.T) {
	k := keep(t)
	k.Expect(k.says.Scan()).To(BeTrue())
	first := k.server
	k.startServer()
	k.Consistently(k.Resumptions, time.Second).Should(BeEquivalentTo(1))
	k.Expect(first.Process.Kill()).To(Succeed())
	k.Expect(first.Wait()).NotTo(Succeed())
	k.Eventually(k.Resumptions, patience).Should(BeEquivalentTo(2))
}

func TestNoServerCarriesOnFromAFailureOrAnUnknownVersion(t *testing.T) {
	g := NewWithT(t)
	for want, spoil := range map[string]func(*header){
		"version 2": func(h *header) { h.version++ },
		"fenced":    func(h *header) { h.failureLength.Store(uint32(copy(h.failureText[:], "fenced"))) },
	} {
		disk := check(NewDisk("spoiled"))
		spoil(disk.header)
		g.Expect(NewServer(disk.Files, logr.Discard())).Error().To(MatchError(ContainSubstring(want)))
		disk.Close()
		g.Expect(disk.Attach()).Error().To(HaveOccurred())
	}
}

func TestWithoutKeeperAndServerIOFailsAndNothingIsLeft(t *testing.T) {
	k := keep(t)
	k.killServer()
	written := make(chan error, 1)
	go func() { written <- write(t, k.path, random(SectorSize), "conv=fsync") }()
	k.Consistently(written, time.Second).ShouldNot(Receive())
	k.Close()
	k.Eventually(written, patience).Should(Receive(HaveOccurred()))
}

// A change to these needs a new version.
func TestTheMemoryKeepsItsLayout(t *testing.T) {
	var h header
	NewWithT(t).Expect([]uintptr{
		memoryVersion, unsafe.Offsetof(h.capacity), unsafe.Offsetof(h.loop), unsafe.Offsetof(h.tail), unsafe.Offsetof(h.chunkOf),
		unsafe.Offsetof(h.epochs), unsafe.Offsetof(h.failureLength), chunksOffset, memoryBytes, maxRecord,
	}).To(Equal([]uintptr{1, 16, 32, 56, 80, 336, 1376, 69632, 268505088, 1052672}))
}
