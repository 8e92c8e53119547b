package volume

import (
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func FuzzDescriptor(f *testing.F) {
	f.Add(ops{{opWrite, 5, 2}, {opTrim, 0, maxPages}, {opLose, maxPages - 1, 1}}.encode(nil))
	f.Fuzz(func(t *testing.T, descriptor []byte) {
		decoded, err := decodeOps(wire.NewReader(descriptor))
		if err != nil {
			return
		}
		for _, op := range decoded {
			if op.page < 0 || op.count <= 0 || op.page+op.count > maxPages {
				t.Fatalf("accepted %+v", op)
			}
		}
		if again, err := decodeOps(wire.NewReader(decoded.encode(nil))); err != nil || !slices.Equal(again, decoded) {
			t.Fatalf("%v comes back as %v, %v", decoded, again, err)
		}
	})
}

func twoSegments() *catalog {
	return newCatalog(shardset.Manifest{ReplayFrom: 3, Segments: []shardset.Segment{
		{ID: shardserver.SegmentID{Number: 1}}, {ID: shardserver.SegmentID{Number: 2}},
	}})
}

func wholeChunk(c *catalog) (ch chunk) {
	for _, s := range c.segments {
		ch.addTable(s)
	}
	for number, l := range c.pages.leaves(0, maxLeaves) {
		if len(l.entries) > 0 {
			ch.addLeaf(c, number, l)
		}
	}
	return ch
}

func FuzzCheckpoint(f *testing.F) {
	c := twoSegments()
	must(f, c.apply(c.segments[1], shardserver.Layout{BlockOffset: 40, SubSymbolSize: 1024}, 5000, ops{{opWrite, leafPages - 1, 4}, {opLose, 9, 2}}))
	f.Add(wholeChunk(c).payload)
	f.Fuzz(func(t *testing.T, payload []byte) {
		c, again := twoSegments(), twoSegments()
		if c.loadChunk(payload) != nil {
			return
		}
		must(t, again.loadChunk(wholeChunk(c).payload))
		if !slices.Equal(wholeChunk(again).payload, wholeChunk(c).payload) || again.livePages != c.livePages {
			t.Fatal("the map changes when it is stored and loaded")
		}
		for r := range c.pages.runs(0, maxPages) {
			var plan readPlan
			if plan.addRun(c, r.at, 0, make([]byte, pageSize), 0); len(plan.extents)+len(plan.lost) == 0 {
				t.Fatalf("%+v is neither stored nor lost", r)
			}
		}
	})
}
