package catalog

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

var seeds = flag.Uint64("seeds", 6, "how many histories of snapshots to run")

// A version stands for a page's bytes.
type version int64

const (
	zeroes  version = 0
	givenUp version = -1
)

// A history is a memoryLog with snapshots, and what each of them must read as.
type history struct {
	*memoryLog
	images   map[lineage.SnapshotID][]version
	segments map[uint64][]version
	written  version
	taken    lineage.SnapshotID
	// follower is a read-only volume's catalog, or nil if that has to load again.
	follower *Catalog
}

func newHistory(t *testing.T, seed uint64) *history {
	h := &history{
		memoryLog: newMemoryLog(t, seed), segments: map[uint64][]version{},
		images: map[lineage.SnapshotID][]version{lineage.Present: make([]version, testPages)},
	}
	h.stored = h.noteStripe
	return h
}

func (h *history) noteStripe(number uint64, changes Ops, moved []Run) {
	if h.follower != nil {
		h.follower.Add(listed(number, 0))
		must(h.t, h.follower.Apply(number, h.records[number][0].layout, changes))
	}
	for _, r := range moved {
		h.segments[number] = append(h.segments[number], h.segments[r.Segment][r.Index:][:r.Count]...)
	}
	if moved != nil {
		return
	}
	for _, op := range changes.stamped() {
		for page := op.Page; page < op.Page+op.Count; page++ {
			h.written++
			h.images[lineage.Present][page-firstPage] = [...]version{Write: h.written, Trim: zeroes, Lose: givenUp}[op.Kind]
			if op.Kind == Write {
				h.segments[number] = append(h.segments[number], h.written)
			}
		}
	}
}

// touch changes a few pages that are often changed, so that leaves are small and some columns are left alone.
func (h *history) touch() {
	var changes Ops
	for range 1 + h.random.IntN(3) {
		page := firstPage + h.random.Int64N(3)*leafPages + h.random.Int64N(8)
		changes.Add([]Kind{Write, Trim}[h.random.IntN(2)], page, 1+h.random.Int64N(3))
	}
	h.appendData(changes.Dated(h.catalog.Tree().Latest()), nil)
}

func (h *history) setTree(tree lineage.Tree, err error) {
	must(h.t, err)
	h.catalog.SetTree(tree)
	h.follower = nil
}

func (h *history) changeTree() {
	tree := h.catalog.Tree()
	snapshots := tree.Snapshots()
	if h.random.IntN(5) >= len(snapshots) {
		h.taken++
		h.images[h.taken] = slices.Clone(h.images[lineage.Present])
		h.setTree(tree.With(lineage.Snapshot{Name: fmt.Sprint(h.taken), ID: h.taken}))
	} else if chosen := snapshots[h.random.IntN(len(snapshots))]; h.random.IntN(3) == 0 {
		h.images[lineage.Present] = slices.Clone(h.images[chosen.ID])
		h.setTree(tree.RevertedTo(chosen.Name))
	} else {
		delete(h.images, chosen.ID)
		h.setTree(tree.Without(chosen.Name))
	}
}

// tidyPartly leaves some columns for later, as the maintainer does in a large volume.
func (h *history) tidyPartly() {
	if h.catalog.Untidy() && h.random.IntN(2) == 0 {
		h.catalog.Tidy()
		return
	}
	const workOfNoLeaves = 1
	for work := 0; work <= workOfNoLeaves && h.catalog.Untidy(); {
		work = h.catalog.tidyNext(h.catalog.pages.pruneAndFuse)
	}
}

func (h *history) read(c *Catalog, id lineage.SnapshotID, from, to int64) []version {
	v, err := c.pages.view(id)
	must(h.t, err)
	got := make([]version, to-from)
	for r := range c.pages.runs(v, firstPage+from, to-from) {
		into := got[r.page-firstPage-from:][:r.count]
		if place := c.placeOf(r.at); r.at.stored() {
			copy(into, h.segments[place.Segment][place.Index:])
		} else {
			copy(into, slices.Repeat([]version{givenUp}, len(into)))
		}
	}
	return got
}

func (h *history) checkImages(who string, c *Catalog) {
	h.t.Helper()
	for id, want := range h.images {
		from := h.random.Int64N(testPages)
		for _, r := range [][2]int64{{0, testPages}, {from, from + 1}, {from, min(testPages, from+70)}} {
			if !slices.Equal(h.read(c, id, r[0], r[1]), want[r[0]:r[1]]) {
				h.t.Fatalf("%s reads snapshot %d wrong in the pages %v", who, id, r)
			}
		}
	}
}

// checkCounts needs a tidy catalog.
func (h *history) checkCounts(c *Catalog) {
	h.t.Helper()
	seen, present := make([]bool, h.written+1), int64(0)
	var needed int64
	for id, image := range h.images {
		for _, page := range image {
			if page > 0 && id == lineage.Present {
				present++
			}
			if page > 0 && !seen[page] {
				seen[page], needed = true, needed+1
			}
		}
	}
	totals := c.Totals()
	if totals.LivePages != needed || totals.LivePages-totals.Snapshots.HeldPages != present {
		h.t.Fatalf("%d pages are needed and the volume has %d, but the totals are %+v", needed, present, totals)
	}
}

func (h *history) checkDifferences() {
	ids := slices.Sorted(maps.Keys(h.images))
	one, other := ids[h.random.IntN(len(ids))], ids[h.random.IntN(len(ids))]
	ranges, err := h.catalog.Differing(one, other, Range{firstPage * pageSize, testPages * pageSize})
	must(h.t, err)
	patched := slices.Clone(h.images[one])
	for _, r := range ranges {
		from := r.Offset/pageSize - firstPage
		copy(patched[from:], h.images[other][from:][:r.Length/pageSize])
	}
	if !slices.Equal(patched, h.images[other]) || one == other && ranges != nil {
		h.t.Fatalf("the ranges %v do not lead from snapshot %d to %d", ranges, one, other)
	}
}

func (h *history) check() {
	h.checkImages("the writer", h.catalog)
	if h.checkDifferences(); !h.catalog.Untidy() {
		h.checkCounts(h.catalog)
	}
	h.checkImages("a salvage", h.load(func() bool { return h.random.IntN(3) == 0 }))
	if h.follower == nil {
		for h.follower = h.load(func() bool { return true }); h.follower.Untidy(); {
			h.follower.Prune()
		}
	}
	h.checkImages("a follower", h.follower)
	restarted := h.restart()
	audit(h.t, restarted)
	h.checkImages("a restart", restarted)
	if h.checkCounts(restarted); h.random.IntN(6) == 0 {
		h.catalog, h.sweep, h.follower = restarted, nil, nil
	}
}

func TestEverySnapshotReadsTheSameAtAnyMoment(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := newHistory(t, seed)
			change := []func(){h.touch, h.touch, h.change}[seed%3]
			for range 400 {
				[]func(){change, h.touch, h.changeTree, h.tidyPartly, h.advanceCheckpoint, h.advanceCheckpoint, h.clean, h.clean}[h.random.IntN(8)]()
				h.catalog.DropDead(func(int64) bool { return h.random.IntN(4) != 0 })
				if audit(t, h.catalog); h.random.IntN(8) == 0 {
					h.check()
				}
			}
			h.deleteAll()
		})
	}
}

// deleteAll checks that snapshots leave nothing behind.
func (h *history) deleteAll() {
	for _, snapshot := range h.catalog.Tree().Snapshots() {
		delete(h.images, snapshot.ID)
		h.setTree(h.catalog.Tree().Without(snapshot.Name))
	}
	for h.catalog.Untidy() {
		h.catalog.Tidy()
	}
	h.checkCounts(h.catalog)
	h.sweep = nil
	for h.advanceCheckpoint(); h.sweep != nil; {
		h.advanceCheckpoint()
	}
	if totals := h.catalog.Totals(); totals.Map.Leaves > testPages/leafPages || totals.Snapshots.LooseLeaves != 0 {
		h.t.Fatalf("leaves are left: %+v", totals)
	}
	for _, r := range h.catalog.pages.leafRuns(0, MaxPages, func(*leaf) bool { return true }) {
		if r.at == trimmed {
			h.t.Fatalf("%+v hides nothing", r)
		}
	}
	h.check()
}

func TestSnapshotsThatComeAndGoLeaveOneLeaf(t *testing.T) {
	h := newHistory(t, 0)
	for range 100 {
		h.touch()
		h.setTree(h.catalog.Tree().With(lineage.Snapshot{Name: "passing", ID: 1}))
		h.touch()
		h.setTree(h.catalog.Tree().Without("passing"))
		h.catalog.Tidy()
	}
	if h.check(); h.catalog.Totals().Map.Leaves > testPages/leafPages {
		t.Fatalf("the map is %+v", h.catalog.Totals().Map)
	}
}

func TestAStampThatTheManifestLacksIsDamage(t *testing.T) {
	c := smallLog()
	if err := c.Apply(1, shardserver.Layout{}, Ops{{Trim, 0, 1}}.Dated(c.Tree().Latest()+1)); !errors.Is(err, shardserver.ErrDamaged) {
		t.Fatalf("got %v", err)
	}
}

// The stored leaves make it look as if the trim only repeated an earlier one.
func TestAReplayedTrimHidesAPageThatWasMovedAfterIt(t *testing.T) {
	h := newHistory(t, 0)
	change := func(kind Kind) uint64 {
		h.appendData(Ops{{kind, firstPage, 1}}.Dated(h.catalog.Tree().Latest()), nil)
		h.taken++
		h.images[h.taken] = slices.Clone(h.images[lineage.Present])
		h.setTree(h.catalog.Tree().With(lineage.Snapshot{Name: fmt.Sprint(h.taken), ID: h.taken}))
		return h.next - 1
	}
	change(Write)
	change(Trim)
	written := change(Write)
	for h.advanceCheckpoint(); h.sweep != nil; {
		h.advanceCheckpoint()
	}
	change(Trim)
	h.appendData(Ops{{Write, firstPage, 1}}.Dated(2), []Run{{firstPage, 1, Place{Segment: written}, 2}})
	delete(h.images, 3)
	h.setTree(h.catalog.Tree().Without("3"))
	h.catalog.Prune()
	home := h.catalog.slots[h.catalog.pages.column(firstPage / leafPages).leaves[2].home]
	for sweep := HomedIn(home.ID.Number); !sweep.Done(); {
		h.saveOneItem(sweep)
	}
	h.check()
}
