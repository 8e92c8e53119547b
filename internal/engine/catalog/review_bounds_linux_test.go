package catalog

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// cpuTime is that of the calling thread, so a busy machine does not change it.
func cpuTime(do func()) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const thisThread = 1
	var before, after syscall.Rusage
	_ = syscall.Getrusage(thisThread, &before)
	do()
	_ = syscall.Getrusage(thisThread, &after)
	return time.Duration(after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano())
}

// A bareLog is a catalog with no data behind it.
type bareLog struct {
	*Catalog
	t      *testing.T
	random *rand.Rand
	next   uint64
}

func newBareLog(t *testing.T) *bareLog {
	return &bareLog{Catalog: New(shardset.Manifest{}, 1), t: t, random: rand.New(rand.NewPCG(1, 2))}
}

func (l *bareLog) store(changes Ops) {
	l.next++
	l.Add(listed(l.next, shardset.DataSegment))
	must(l.t, l.Apply(l.next, shardserver.Layout{SubSymbolSize: 64}, changes.Dated(l.Tree().Latest())))
}

func (l *bareLog) snapshot() lineage.SnapshotID {
	id := lineage.SnapshotID(l.Tree().Latest() + 1)
	tree, err := l.Tree().With(lineage.Snapshot{Name: fmt.Sprint(id), ID: id})
	must(l.t, err)
	l.SetTree(tree)
	return id
}

// scatter writes every step-th page of some columns, each as a run of its own.
func (l *bareLog) scatter(columns, first, step int64) {
	for number := range columns {
		var changes Ops
		for page := first; page < leafPages; page += step {
			changes = append(changes, Op{Write, number*leafPages + page, 1})
		}
		l.store(changes)
	}
}

func (l *bareLog) randomWrites(count int, pages int64) (changes Ops) {
	for range count {
		changes.Add(Write, l.random.Int64N(pages), 1)
	}
	return changes
}

func TestOneLargeTrimBesideASnapshotKeepsTheLockNoLongerThanWithout(t *testing.T) {
	const columns = 1024
	var took [2]time.Duration
	for i := range took {
		l := newBareLog(t)
		l.scatter(columns, 0, 2)
		if i == 1 {
			l.snapshot()
		}
		l.scatter(columns, 1, 2)
		took[i] = cpuTime(func() { l.store(Ops{{Trim, 0, columns * leafPages}}) })
	}
	if t.Logf("a trim of 16 GiB keeps the lock for %v, and for %v without a snapshot", took[1], took[0]); took[1] > 3*took[0] {
		t.Fail()
	}
}

func TestManySnapshotsOfABusyRangeKeepLookupsShort(t *testing.T) {
	const pages, changed = 64 * leafPages, 64 * leafPages / 100
	var reads, stripes []time.Duration
	l, page := newBareLog(t), make([]byte, pageSize)
	l.store(Ops{{Write, 0, pages / 2}})
	l.store(Ops{{Write, pages / 2, pages / 2}})
	for count := range lineage.MaxSnapshots + 1 {
		if l.store(l.randomWrites(changed, pages)); count == 0 || count == 100 || count == lineage.MaxSnapshots {
			const lookups = 20000
			reads = append(reads, cpuTime(func() {
				for range lookups {
					must(t, l.PlanRead(&Plan{}, lineage.Present, page, l.random.Int64N(pages)*pageSize))
				}
			})/lookups)
			stripes = append(stripes, cpuTime(func() {
				for range 4 {
					l.store(l.randomWrites(2048, pages))
				}
			})/4)
		}
		if count < lineage.MaxSnapshots {
			l.snapshot()
		}
	}
	t.Logf("with 0, 100 and 256 snapshots a lookup takes %v, and a stripe keeps the lock for %v", reads, stripes)
	if reads[2] > 10*reads[0] || stripes[2] > 10*stripes[0] {
		t.Fail()
	}
}

func TestWhatChangedAcrossManySnapshotsTakesLittleMemory(t *testing.T) {
	const columns = 16
	l := newBareLog(t)
	oldest, newest := l.snapshot(), lineage.Present
	for i := range int64(lineage.MaxSnapshots - 1) {
		l.scatter(columns, i%4, 4)
		newest = l.snapshot()
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	took := cpuTime(func() {
		ranges, err := l.Differing(oldest, newest, Range{0, 1 << 30})
		if err != nil || len(ranges) != 1 {
			t.Fatalf("got %d ranges, %v", len(ranges), err)
		}
	})
	runtime.ReadMemStats(&after)
	allocated := after.TotalAlloc - before.TotalAlloc
	if t.Logf("one range of 256 MiB took %v and %d MiB, beside a map of %d MiB", took, allocated>>20, l.Memory()>>20); allocated > 32<<20 {
		t.Fail()
	}
}

// A file system that is trimmed on a schedule trims all of its free space each time.
func TestTrimmingHolesAgainCostsNothing(t *testing.T) {
	const columns = 64
	l := newBareLog(t)
	var data, free Ops
	for page := int64(0); page < columns*leafPages; page += 16 {
		data.Add(Write, page, 8)
		free.Add(Trim, page+8, 8)
	}
	l.store(data)
	before, first, last := l.Memory(), l.snapshot(), lineage.Present
	for range lineage.MaxSnapshots - 1 {
		l.store(free)
		last = l.snapshot()
	}
	changed, err := l.Differing(first, last, Range{0, columns * leafPages * pageSize})
	must(t, err)
	if l.Memory() > 2*before || len(changed) > 0 {
		t.Errorf("no byte changed, but the map grew from %d to %d bytes, and %d ranges differ: %+v", before, l.Memory(), len(changed), l.Totals().Snapshots)
	}
}
