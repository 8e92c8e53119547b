package catalog

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A bareLog is a catalog with no data behind it.
type bareLog struct {
	*Catalog
	t    *testing.T
	next uint64
}

func newBareLog(t *testing.T) *bareLog {
	return &bareLog{Catalog: New(shardset.Manifest{}, 1), t: t}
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

func TestWhatChangedAcrossManySnapshotsTakesLittleMemory(t *testing.T) {
	const columns = 2
	l := newBareLog(t)
	oldest, newest := l.snapshot(), lineage.Present
	for i := range int64(lineage.MaxSnapshots - 1) {
		l.scatter(columns, i%4, 4)
		newest = l.snapshot()
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	ranges, err := l.Differing(oldest, newest, Range{0, 1 << 30})
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || len(ranges) != 1 || allocated > 1<<20 {
		t.Fatalf("%d ranges took %d bytes: %v", len(ranges), allocated, err)
	}
}

// A file system that is trimmed on a schedule trims all of its free space each time.
func TestTrimmingHolesAgainCostsNothing(t *testing.T) {
	const columns = 4
	l := newBareLog(t)
	var data, free Ops
	for page := int64(0); page < columns*leafPages; page += 16 {
		data.Add(Write, page, 8)
		free.Add(Trim, page+8, 8)
	}
	l.store(data)
	l.snapshot()
	l.store(free)
	before, first, last := l.Memory(), l.snapshot(), lineage.Present
	for range lineage.MaxSnapshots - 2 {
		l.store(free)
		last = l.snapshot()
	}
	changed, err := l.Differing(first, last, Range{0, columns * leafPages * pageSize})
	must(t, err)
	if l.Memory() > before || len(changed) > 0 {
		t.Errorf("no byte changed, but the map grew from %d to %d bytes, and %d ranges differ: %+v", before, l.Memory(), len(changed), l.Totals().Snapshots)
	}
}
