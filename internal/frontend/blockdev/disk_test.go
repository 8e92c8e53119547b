//go:build root

package blockdev

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-logr/logr"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
)

const (
	testCapacity = 8 << 20
	patience     = time.Minute
	// stallingServer makes the test binary a server that never answers a write.
	stallingServer = "BLOCKDEV_STALLING_SERVER"
)

type stalledWrites struct{ *memory }

func (stalledWrites) Write(ctx context.Context, _ []byte, _ int64) error {
	fmt.Println("stalled")
	<-ctx.Done()
	return ctx.Err()
}

func TestMain(m *testing.M) {
	if label := os.Getenv(stallingServer); label != "" {
		disk, err := Attach(stalledWrites{&memory{data: make([]byte, testCapacity)}}, label, logr.Discard())
		if err != nil {
			panic(err)
		}
		fmt.Println(disk.Path())
		_, _ = os.Stdin.Read(make([]byte, 1))
		return
	}
	m.Run()
}

func attach(t *testing.T) (*WithT, *memory, *Disk) {
	g := NewWithT(t)
	device := &memory{data: make([]byte, testCapacity)}
	disk, err := Attach(device, rand.Text(), logr.Discard())
	g.Expect(err).NotTo(HaveOccurred())
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		g.Expect(disk.Close(ctx)).To(Succeed())
	})
	return g, device, disk
}

// run keeps I/O on the disk out of the process that serves it.
func run(t *testing.T, input []byte, name string, args ...string) ([]byte, error) {
	command := exec.CommandContext(t.Context(), name, args...)
	command.Stdin = bytes.NewReader(input)
	return command.Output()
}

func write(t *testing.T, path string, data []byte, flag string) error {
	_, err := run(t, data, "dd", "of="+path, "bs=2M", "iflag=fullblock", flag)
	return err
}

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

func attribute(path, name string) (string, error) {
	value, err := os.ReadFile(filepath.Join("/sys/block", filepath.Base(path), name))
	return strings.TrimSpace(string(value)), err
}

// isBound says whether the disk with this label, or one whose server is dead, has the loop device.
func isBound(path, label string) bool {
	loop, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = loop.Close() }()
	info, err := unix.IoctlLoopGetStatus64(int(loop.Fd()))
	if err != nil {
		return !errors.Is(err, unix.ENXIO)
	}
	return unix.ByteSliceToString(info.File_name[:]) == label
}

func TestLoopSettings(t *testing.T) {
	g, _, disk := attach(t)
	for name, want := range map[string]string{
		"loop/dio": "1", "loop/autoclear": "1", "queue/logical_block_size": "4096",
		"queue/write_cache": "write back", "queue/discard_granularity": "4096", "size": "16384",
	} {
		g.Expect(attribute(disk.Path(), name)).To(Equal(want), name)
	}
}

func TestSyncedWritesAreFlushedAndReadBack(t *testing.T) {
	g, device, disk := attach(t)
	data := random(testCapacity)
	g.Expect(write(t, disk.Path(), data, "conv=fsync")).To(Succeed())
	device.with(func() { g.Expect(bytes.Equal(device.flushed, data)).To(BeTrue()) })
	read, err := run(t, nil, "dd", "if="+disk.Path(), "bs=2M", "iflag=direct")
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(bytes.Equal(read, data)).To(BeTrue())
}

func TestDiscardAndWriteZeroesTrim(t *testing.T) {
	g, device, disk := attach(t)
	want := random(testCapacity)
	g.Expect(write(t, disk.Path(), want, "oflag=direct")).To(Succeed())
	g.Expect(run(t, nil, "blkdiscard", "--force", "--offset=4096", "--length=8192", disk.Path())).Error().NotTo(HaveOccurred())
	g.Expect(run(t, nil, "blkdiscard", "--force", "--zeroout", "--offset=65536", "--length=4096", disk.Path())).Error().NotTo(HaveOccurred())
	clear(want[4096:][:8192])
	clear(want[65536:][:4096])
	device.with(func() { g.Expect(bytes.Equal(device.data, want)).To(BeTrue()) })
}

func TestAFailedFlushIsReportedAndFlushesGoOn(t *testing.T) {
	g, device, disk := attach(t)
	device.with(func() { device.fault = func(context.Context) error { return unix.ENOSYS } })
	_, err := run(t, nil, "sync", disk.Path())
	g.Expect(err).To(HaveOccurred())
	device.with(func() { device.fault = nil })
	g.Expect(run(t, nil, "sync", disk.Path())).Error().NotTo(HaveOccurred())
	device.with(func() { g.Expect(device.flushed).To(HaveLen(testCapacity)) })
}

func TestResize(t *testing.T) {
	g, device, disk := attach(t)
	device.with(func() { device.data = make([]byte, 2*testCapacity) })
	g.Expect(disk.Resize()).To(Succeed())
	data := random(2 * testCapacity)
	g.Expect(write(t, disk.Path(), data, "oflag=direct")).To(Succeed())
	device.with(func() { g.Expect(bytes.Equal(device.data, data)).To(BeTrue()) })
}

func TestALabelDoesNotChangeWhichDiskItIs(t *testing.T) {
	g, _, disk := attach(t)
	_, _, other := attach(t)
	g.Expect(OpenLabelled(disk.Path(), other.label)).Error().To(MatchError(ContainSubstring("serves something else")))

	user, err := os.OpenFile(disk.Path(), os.O_RDWR, 0)
	g.Expect(err).NotTo(HaveOccurred())
	defer func() { _ = user.Close() }()
	info, err := unix.IoctlLoopGetStatus64(int(user.Fd()))
	g.Expect(err).NotTo(HaveOccurred())
	copy(info.File_name[:], other.label)
	info.Inode = other.Inode()
	g.Expect(unix.IoctlLoopSetStatus64(int(user.Fd()), info)).To(Succeed())
	g.Expect(isBound(disk.Path(), other.label)).To(BeTrue())

	g.Expect(Open(disk.Path(), other.Inode())).Error().To(MatchError(ContainSubstring("serves something else")))
	own, err := Open(disk.Path(), disk.Inode())
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(own.Close()).To(Succeed())
	g.Expect(disk.Resize()).To(Succeed())
}

func TestCloseServesTheLastUser(t *testing.T) {
	g, _, disk := attach(t)
	user, err := Open(disk.Path(), disk.Inode())
	g.Expect(err).NotTo(HaveOccurred())
	closed := make(chan error, 1)
	go func() { closed <- disk.Close(t.Context()) }()
	g.Consistently(closed).ShouldNot(Receive())
	g.Expect(write(t, disk.Path(), random(SectorSize), "conv=fsync")).To(Succeed())
	g.Expect(user.Close()).To(Succeed())
	g.Eventually(closed, patience).Should(Receive(Succeed()))
	g.Expect(isBound(disk.Path(), disk.label)).To(BeFalse())
}

func TestCloseFailsStalledIO(t *testing.T) {
	g, device, disk := attach(t)
	stalled, giveUp := context.WithCancel(t.Context())
	device.with(func() {
		device.fault = func(ctx context.Context) error {
			giveUp()
			<-ctx.Done()
			return ctx.Err()
		}
	})
	written := make(chan error, 1)
	go func() { written <- write(t, disk.Path(), random(SectorSize), "oflag=direct") }()
	g.Eventually(stalled.Done(), patience).Should(BeClosed())
	g.Expect(disk.Close(stalled)).To(MatchError(ErrBusy))
	g.Eventually(written, patience).Should(Receive(HaveOccurred()))
}

func TestAKilledServerFailsIOAndLeavesNothing(t *testing.T) {
	g, label := NewWithT(t), rand.Text()
	server := exec.CommandContext(t.Context(), os.Args[0])
	server.Env = append(os.Environ(), stallingServer+"="+label)
	g.Expect(server.StdinPipe()).Error().NotTo(HaveOccurred())
	output, err := server.StdoutPipe()
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(server.Start()).To(Succeed())
	lines := bufio.NewScanner(output)
	g.Expect(lines.Scan()).To(BeTrue())
	path := lines.Text()

	written := make(chan error, 1)
	go func() { written <- write(t, path, random(SectorSize), "conv=fsync") }()
	g.Expect(lines.Scan()).To(BeTrue())
	g.Expect(server.Process.Kill()).To(Succeed())
	g.Expect(server.Wait()).To(MatchError(ContainSubstring("killed")))
	g.Eventually(written, patience).Should(Receive(HaveOccurred()))
	g.Eventually(isBound, patience).WithArguments(path, label).Should(BeFalse())
}
