package catalog

import (
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func FuzzDescriptor(f *testing.F) {
	f.Add(Ops{{Write, 5, 2}, DateOp(7), {Trim, 0, MaxPages}, {Lose, MaxPages - 1, 1}}.Encode(nil))
	f.Fuzz(func(t *testing.T, descriptor []byte) {
		decoded, err := DecodeOps(wire.NewReader(descriptor))
		if err != nil {
			return
		}
		for _, op := range decoded.stamped() {
			if op.Page < 0 || op.Count <= 0 || op.Page+op.Count > MaxPages {
				t.Fatalf("accepted %+v", op)
			}
		}
		if again, err := DecodeOps(wire.NewReader(decoded.Encode(nil))); err != nil || !slices.Equal(again, decoded) {
			t.Fatalf("%v comes back as %v, %v", decoded, again, err)
		}
	})
}

// smallLog has data segments 1 and 2, which the checkpoint in segment 3 reflects.
// The stamp 0 is a snapshot's, 1 was reverted, and 2 and 3 are the volume's.
func smallLog() *Catalog {
	tree, _ := lineage.Tree{}.With(lineage.Snapshot{Name: "kept", ID: 1})
	tree, _ = tree.RevertedTo("kept")
	tree, _ = tree.With(lineage.Snapshot{Name: "gone", ID: 2})
	tree, _ = tree.Without("gone")
	return New(shardset.Manifest{ReplayFrom: 3, Tree: tree, Segments: []shardset.Segment{
		listed(1, shardset.DataSegment), listed(2, shardset.DataSegment), listed(3, shardset.CheckpointSegment),
	}}, 4)
}

func oneChunk(c *Catalog, sweep *Sweep) []byte {
	var chunk Chunk
	c.Fill(&chunk, sweep, func(ledger.MapSize) bool { return false })
	return chunk.Payload
}

func FuzzCheckpoint(f *testing.F) {
	c := smallLog()
	must(f, c.Apply(2, shardserver.Layout{BlockOffset: 40, SubSymbolSize: 1024}, Ops{{Write, leafPages - 1, 4}, {Lose, 9, 2}, DateOp(3), {Trim, 10, 1}}))
	f.Add(oneChunk(c, Unsaved(3)))
	f.Fuzz(func(t *testing.T, payload []byte) {
		c, again := smallLog(), smallLog()
		if c.Load(3, payload) != nil {
			return
		}
		stored := oneChunk(c, HomedIn(3))
		must(t, again.Load(3, stored))
		if !slices.Equal(oneChunk(again, HomedIn(3)), stored) || again.Totals() != c.Totals() {
			t.Fatal("the map changes when it is stored and loaded")
		}
		for r := range c.pages.runs(c.pages.present(), 0, MaxPages) {
			var plan Plan
			if must(t, c.PlanRead(&plan, lineage.Present, make([]byte, pageSize), r.page*pageSize)); len(plan.Extents)+len(plan.Lost) == 0 {
				t.Fatalf("%+v is neither stored nor lost", r)
			}
		}
	})
}

func FuzzOutline(f *testing.F) {
	f.Add(Ops{{Trim, 0, 2 * leafPages}, {Write, leafPages, 9}, DateOp(2), DateOp(3), {Trim, leafPages, leafPages}, {Trim, leafPages, 4}}.Encode(nil))
	f.Fuzz(func(t *testing.T, descriptor []byte) {
		ops, err := DecodeOps(wire.NewReader(descriptor))
		c := smallLog()
		if err != nil || c.LoadOutline(3, ops) != nil {
			return
		}
		for c.Resolve(); c.Untidy(); {
			c.Tidy()
		}
		for r := range c.pages.runs(c.pages.present(), 0, MaxPages) {
			if r.at != lost {
				t.Fatalf("%+v was never written, and is not lost", r)
			}
		}
	})
}
