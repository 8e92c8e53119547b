//go:build root

package blockdev

import (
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
)

// A served is a disk with its server in this process.
type served struct {
	*Server
	disk *Disk
}

func attach(t *testing.T) (*WithT, *memory, served) {
	g := NewWithT(t)
	device := &memory{data: make([]byte, testCapacity)}
	disk, err := NewDisk(rand.Text())
	g.Expect(err).NotTo(HaveOccurred())
	server, err := NewServer(disk.Files, logr.Discard())
	g.Expect(err).NotTo(HaveOccurred())
	server.Start(device)
	g.Expect(disk.Attach()).To(HavePrefix("/dev/loop"))
	t.Cleanup(func() {
		disk.Release()
		g.Eventually(isBound, patience).WithArguments(server.Path(), disk.label).Should(BeFalse())
		g.Eventually(server.Context().Done(), patience).Should(BeClosed())
	})
	return g, device, served{server, disk}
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
	g.Expect(disk.Resize(t.Context())).To(BeTrue())
	g.Expect(disk.Capacity()).To(BeEquivalentTo(2 * testCapacity))
	data := random(2 * testCapacity)
	g.Expect(write(t, disk.Path(), data, "oflag=direct")).To(Succeed())
	device.with(func() { g.Expect(bytes.Equal(device.data, data)).To(BeTrue()) })
}

func TestALabelDoesNotChangeWhichDiskItIs(t *testing.T) {
	g, _, disk := attach(t)
	_, _, other := attach(t)
	g.Expect(OpenLabelled(disk.Path(), other.disk.label)).Error().To(MatchError(ContainSubstring("serves something else")))

	user, err := os.OpenFile(disk.Path(), os.O_RDWR, 0)
	g.Expect(err).NotTo(HaveOccurred())
	defer func() { _ = user.Close() }()
	info, err := unix.IoctlLoopGetStatus64(int(user.Fd()))
	g.Expect(err).NotTo(HaveOccurred())
	copy(info.File_name[:], other.disk.label)
	info.Inode = other.Inode()
	g.Expect(unix.IoctlLoopSetStatus64(int(user.Fd()), info)).To(Succeed())
	g.Expect(isBound(disk.Path(), other.disk.label)).To(BeTrue())

	g.Expect(Open(disk.Path(), other.Inode())).Error().To(MatchError(ContainSubstring("serves something else")))
	own, err := Open(disk.Path(), disk.Inode())
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(own.Close()).To(Succeed())
}

func TestAReleasedDiskServesItsLastUser(t *testing.T) {
	g, _, disk := attach(t)
	user, err := Open(disk.Path(), disk.Inode())
	g.Expect(err).NotTo(HaveOccurred())
	disk.disk.Release()
	g.Consistently(disk.Context().Done()).ShouldNot(BeClosed())
	g.Expect(write(t, disk.Path(), random(SectorSize), "conv=fsync")).To(Succeed())
	g.Expect(user.Close()).To(Succeed())
	g.Eventually(disk.Context().Done(), patience).Should(BeClosed())
	g.Expect(context.Cause(disk.Context())).To(MatchError(ErrReleased))
}

// stall has the device keep every write waiting, and returns the outcome of one.
func stall(t *testing.T, device *memory, disk served) <-chan error {
	stalled, written := make(chan struct{}, 1), make(chan error, 1)
	device.with(func() {
		device.fault = func(ctx context.Context) error {
			stalled <- struct{}{}
			<-ctx.Done()
			return ctx.Err()
		}
	})
	go func() { written <- write(t, disk.Path(), random(4<<20), "oflag=direct") }()
	<-stalled
	return written
}

func read(t *testing.T, disk served, count int) error {
	_, err := run(t, nil, "dd", "if="+disk.Path(), "bs=4k", fmt.Sprint("count=", count), "iflag=direct")
	return err
}

func TestReadsPassWritesThatWaitUntilADeadlineFailsTheDisk(t *testing.T) {
	g, device, disk := attach(t)
	written := stall(t, device, disk)
	g.Expect(read(t, disk, 2*slotCount)).To(Succeed())
	g.Expect(written).NotTo(Receive())

	disk.SetLimits(Limits{Deadline: time.Millisecond})
	g.Eventually(written, patience).Should(Receive(HaveOccurred()))
	g.Expect(disk.disk.Failure()).To(MatchError(ContainSubstring("deadline")))
	g.Expect(read(t, disk, 1)).NotTo(Succeed())
	// More than the journal holds.
	for range 40 {
		g.Expect(write(t, disk.Path(), make([]byte, testCapacity), "conv=fsync")).NotTo(Succeed())
	}
}

func TestAWriteThatFailsFailsAlone(t *testing.T) {
	g, device, disk := attach(t)
	device.with(func() { device.fault = func(context.Context) error { return unix.EINVAL } })
	g.Expect(write(t, disk.Path(), random(SectorSize), "oflag=direct")).NotTo(Succeed())
	device.with(func() { device.fault = nil })
	g.Expect(write(t, disk.Path(), random(SectorSize), "oflag=direct")).To(Succeed())
}

func TestADeviceThatStoresNothingByItselfIsFlushed(t *testing.T) {
	g, _, disk := attach(t)
	data := random(testCapacity)
	for range 2 * maxChunks * chunkBytes / testCapacity {
		g.Expect(write(t, disk.Path(), data, "oflag=direct")).To(Succeed())
	}
	g.Expect(run(t, nil, "sync", disk.Path())).Error().NotTo(HaveOccurred())
	resident := func() int64 {
		var stat unix.Stat_t
		g.Expect(unix.Fstat(int(disk.disk.Memory.Fd()), &stat)).To(Succeed())
		return stat.Blocks * 512
	}
	g.Expect(resident()).To(BeNumerically(">", maxUnstored))
	g.Eventually(resident, patience).Should(BeNumerically("<", 2*chunkBytes), "an idle disk gives its memory back")
}

func TestALimitThatIsLiftedFreesWhatWaits(t *testing.T) {
	g, _, disk := attach(t)
	disk.SetLimits(Limits{IOPS: 1})
	done := make(chan error, 1)
	go func() { done <- read(t, disk, 2000) }()
	g.Consistently(done, time.Second).ShouldNot(Receive())
	disk.SetLimits(Limits{})
	g.Eventually(done, patience).Should(Receive(Succeed()))
}
