//go:build vm

package vm

import (
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/gomega"
)

const writerCgroup = "writer"

// The mount's pages in writeback use up the kernel's dirty limit, so it throttles the shards that are to store them.
func TestGuestMemory(t *testing.T) {
	g := newGuest(t)
	memory := g.counter("/proc/meminfo", "MemTotal") << 10
	writeUnderPressure(g, 3*memory, func() int64 { return g.counter("/proc/vmstat", "pgsteal_file") })
}

func TestCgroupMemory(t *testing.T) {
	const limit = 32 * mebibyte
	g := newGuest(t)
	cgroup := g.mkdir(filepath.Join(cgroupRoot, writerCgroup))
	g.write(cgroup+"/memory.max", fmt.Sprint(limit))
	writeUnderPressure(g, 4*limit, func() int64 { return g.counter(cgroup+"/memory.events", "max") })
}

// writeUnderPressure has a process dirty size bytes with no sync until the end. shortages counts the times that memory ran out.
func writeUnderPressure(g *guest, size int64, shortages func() int64) {
	const path, seed = podDir + "/large", 1
	v := newVolume(g, 2048*mebibyte)
	expectIOFlusher(g, v.enginePID())

	stream, shortagesBefore := newPattern(seed), shortages()
	command := exec.Command("dd", "of="+path, "bs=64K", "conv=fsync")
	command.Stdin = io.LimitReader(stream, size)
	awaitWriter(g, g.start(writerCgroup, command), stream)
	g.Expect(shortages()).To(BeNumerically(">", shortagesBefore), "memory was never short")
	g.Expect(g.counter("/proc/vmstat", "oom_kill")).To(BeZero())
	g.t.Logf("Wrote %d MiB", size/mebibyte)
	expectIOFlusher(g, v.enginePID()) // the load has made new threads

	v.unmount()
	v.mount()
	g.expectPattern(path, seed, size)
}

// awaitWriter waits for as long as the writer makes progress.
func awaitWriter(g *guest, writer *process, stream *pattern) {
	for {
		before := stream.given.Load()
		select {
		case err := <-writer.exited:
			g.Expect(err).NotTo(HaveOccurred())
			return
		case <-time.After(patience):
			g.Expect(stream.given.Load()).To(BeNumerically(">", before), "the writer has stalled:\n%s", g.read("/proc/meminfo"))
		}
	}
}

func expectIOFlusher(g *guest, pid int) {
	g.t.Helper()
	// What PR_SET_IO_FLUSHER sets: PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, of the kernel's include/linux/sched.h.
	const ioFlusher = 0x80000 | 0x100000
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(len(threads)).To(BeNumerically(">", 1))
	for _, thread := range threads {
		_, afterName, _ := strings.Cut(g.read(thread), ") ")
		flags, err := strconv.ParseUint(strings.Fields(afterName)[6], 10, 32)
		g.Expect(err).NotTo(HaveOccurred())
		g.Expect(flags&ioFlusher).To(BeEquivalentTo(ioFlusher), "%s is no I/O flusher", thread)
	}
	g.t.Logf("All %d threads of the engine are I/O flushers", len(threads))
}
