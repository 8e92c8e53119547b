package process

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

// sentByHelpers is what the kernel has seen the other shards' processes
// write. That takes in their sockets, and the little they write to disk.
func (v *volume) sentByHelpers(lost int) (total int64) {
	for i, s := range v.shards {
		if i != lost {
			total += s.kernelCounter("io", "wchar")
		}
	}
	return total
}

// repairInBoundedMemory watches the process itself. The figure from wait(2)
// will not do, because it includes the parent's memory at the time of the fork.
func (v *volume) repairInBoundedMemory(index int) summary {
	repair := v.run("repair", "--index", strconv.Itoa(index), "--output", "json").start()
	var peak int64
	eventually(v.t, "the repair ends", func() bool {
		peak = max(peak, repair.kernelCounter("status", "VmHWM")<<10)
		return !repair.running()
	})
	v.t.Logf("the repair's peak memory is %d MiB", peak/mebibyte)
	if peak == 0 || peak >= 128*mebibyte {
		v.t.Fail()
	}
	return parseSummary(v.t, repair.succeeds())
}

// A narrow code has the largest blocks. This test and the next run alone: their syncs could stall another test's
// shard until it is left out of the write set.
func TestRepairOfANarrowCodeStaysInBoundedMemory(t *testing.T) {
	v := newVolume(t, 3, 2, "192Mi", plainText)
	v.fill(192 * mebibyte)
	v.wipe(0)
	v.repairInBoundedMemory(0)
}

func TestRepairSendsWhatThePlanSaysInBoundedMemory(t *testing.T) {
	// Enough that a repair which kept what it read would pass the limit.
	const n, k, length = 14, 10, 400 * mebibyte
	code, err := mdscode.New(n, k, 2)
	must(t, err)
	shardReading := map[float64]int{} // by the blocks that its repair reads
	for lost := range n {
		plan, err := code.PlanRepair(lost)
		must(t, err)
		subSymbols := 0
		for helper := range n {
			subSymbols += len(plan.Reads(helper))
		}
		shardReading[float64(subSymbols)/float64(code.SubPacketization())] = lost
	}

	v := newVolume(t, n, k, "1Gi", mutualTLS)
	data := v.fill(length)
	rebuilt := map[int]bool{}
	for _, blocks := range []float64{3.25, 4} {
		lost, ok := shardReading[blocks]
		if !ok {
			t.Fatalf("no plan reads %v blocks: %v", blocks, shardReading)
		}
		v.wipe(lost)
		before := v.sentByHelpers(lost)
		report := v.repairInBoundedMemory(lost)
		sent := v.sentByHelpers(lost) - before
		rebuilt[lost] = true

		const shardBytes = length / k
		t.Logf("shard %d: helpers sent %.3f blocks against the plan's %v", lost, float64(sent)/shardBytes, blocks)
		for _, figure := range []struct {
			name   string
			bytes  int64
			blocks float64
		}{
			{"the kernel's count", sent, blocks},
			{"readBytes", report.ReadBytes, blocks},
			{"rebuiltBytes", report.RebuiltBytes, 1},
			{"reedSolomonBytes", report.ReedSolomonBytes, k},
		} {
			if want := figure.blocks * shardBytes; math.Abs(float64(figure.bytes)/want-1) > 0.05 {
				t.Errorf("shard %d: %s is %d, not within 5%% of %.0f", lost, figure.name, figure.bytes, want)
			}
		}
	}

	// With just k shards left, every byte of the rebuilt ones counts.
	for i, killed := 0, 0; killed < n-k; i++ {
		if !rebuilt[i] {
			v.kill(i)
			killed++
		}
	}
	v.expectContent(data)
}

func TestTwoShardsAreRebuiltTogether(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "16Mi", plainText)
	data := v.fill(16 * mebibyte)
	v.kill(1, 4)
	v.shards[1], v.shards[4] = v.blankShard(), v.blankShard()
	v.run("repair", "--index", "1,4").succeeds()
	v.kill(0, 2)
	v.expectContent(data)
}

func TestCatchingUpMovesOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "32Mi", plainText)
	data := v.fill(32 * mebibyte)
	v.kill(2)
	copy(data, v.fill(4*mebibyte))
	v.restart(2)
	if state := v.summary("status").Shards[2].State; state != "Behind" {
		t.Errorf("the shard that missed writes is %s", state)
	}
	if report := v.summary("repair", "--index", "2"); report.RebuiltBytes < mebibyte || report.RebuiltBytes > 2*mebibyte {
		t.Errorf("rebuilt %d bytes of a shard that lacked 1 MiB", report.RebuiltBytes)
	}
	v.kill(0, 1)
	v.expectContent(data)
}

func TestAnInterruptedRepairResumes(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "128Mi", plainText)
	data := v.fill(128 * mebibyte)
	v.wipe(3)
	slow := v.run("repair", "--index", "3", "--max-bandwidth", "8Mi").start()
	eventually(t, "a part is rebuilt", func() bool { return diskUsage(v.shards[3].dir) > 4*mebibyte || !slow.running() })
	slow.signal(syscall.SIGTERM).refuses("interrupted")

	if report := v.summary("repair", "--index", "3"); report.RebuiltBytes == 0 || report.RebuiltBytes > 30*mebibyte {
		t.Errorf("the second run rebuilt %d bytes of 32 MiB", report.RebuiltBytes)
	}
	v.kill(0, 1)
	v.expectContent(data)
}

func TestAPlannedMoveCopiesTheOutgoingShard(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "16Mi", plainText)
	data := v.fill(16 * mebibyte)
	outgoing := v.shards[0].address
	v.shards[0] = v.blankShard()
	if report := v.summary("repair", "--index", "0", "--previous", "0="+outgoing); report.ReadBytes > 5*mebibyte {
		t.Errorf("read %d bytes to move 4 MiB", report.ReadBytes)
	}
	if state := v.summary("status", v.listWith(0, outgoing)).Shards[0].State; state != "Retired" {
		t.Errorf("the outgoing shard is %s", state)
	}
	v.kill(1, 2)
	v.expectContent(data)
}

func TestScrubMendsRot(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "16Mi", plainText)
	data := v.fill(16 * mebibyte)
	v.rot(1)
	v.rot(5)
	if s := v.summary("export", "exported"); s.ChecksumFailures == 0 {
		t.Errorf("export did not report the damage: %+v", s)
	}
	expectSame(t, v.readFile("exported"), data)

	if s := v.summary("scrub"); s.DamagedBlocks < 2 || s.MendedBlocks != s.DamagedBlocks || s.CheckedBytes < 24*mebibyte {
		t.Errorf("the scrub reports %+v", s)
	}
	if text := v.run("scrub").succeeds(); !strings.Contains(text, "0 found") {
		t.Errorf("a second scrub says %q", text)
	}
	v.kill(0, 2)
	v.expectContent(data)
}

func TestFilesLostUnderARunningShardAreMissedAndRebuilt(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "4Mi", plainText)
	data := v.fill(4 * mebibyte)
	cutShort := func(path string, size int64) error { return os.Truncate(path, size-1) }
	for _, test := range []struct {
		name    string
		harm    func(path string, size int64) error
		stopped bool
	}{
		{"deleted", func(path string, _ int64) error { return os.Remove(path) }, false},
		{"cut short", cutShort, false},
		{"cut short while it was stopped", cutShort, true},
		{"directories", func(path string, _ int64) error { return errors.Join(os.Remove(path), os.Mkdir(path, 0o700)) }, true},
	} {
		if test.stopped {
			v.kill(2)
		}
		walk(v.shards[2].dir, func(path string, info fs.FileInfo) {
			if strings.HasSuffix(path, ".segment") {
				must(t, test.harm(path, info.Size()))
			}
		})
		if test.stopped {
			v.restart(2)
		}
		if state := v.summary("status").Shards[2].State; state != "Behind" {
			t.Errorf("a shard whose files are %s is %s", test.name, state)
		}
		if report := v.summary("repair", "--index", "2"); report.RebuiltBytes == 0 || v.summary("status").CurrentShards != 6 {
			t.Errorf("with files that are %s the repair reports %+v", test.name, report)
		}
		if s := v.summary("scrub"); s.DamagedBlocks != 0 {
			t.Errorf("after files that were %s the scrub reports %+v", test.name, s)
		}
	}
	v.kill(0, 1)
	v.expectContent(data)
}
