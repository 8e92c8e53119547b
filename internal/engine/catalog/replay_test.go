package catalog

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func TestAReplayEndsAsApplyingEachStripeDoes(t *testing.T) {
	// Changes crowd about the edges of leaves and of directories, and the end of the largest volume.
	centres := []int64{leafPages, 5 * leafPages, leavesPerDir * leafPages, 1029 * leafPages, MaxPages - leafPages}
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		manifest := shardset.Manifest{Segments: []shardset.Segment{{ID: shardserver.SegmentID{Epoch: 1, Number: 1}, Kind: shardset.DataSegment}}}
		direct, batched := New(manifest, 1), New(manifest, 1)
		replay := batched.Replay()
		replay.least = 1 << (seed % 10)
		for stripe := range int64(40) {
			var changes Ops
			for range random.IntN(20) {
				kind, count := []Kind{Write, Write, Write, Trim, Lose}[random.IntN(5)], 1+random.Int64N(8)
				page := centres[random.IntN(len(centres))] + random.Int64N(64) - 32
				if kind != Write && random.IntN(10) == 0 {
					count = min(random.Int64N(7*leafPages)+1, MaxPages-page)
				}
				changes.Add(kind, page, count)
			}
			layout := shardserver.Layout{BlockOffset: 64 * (stripe + 1), SubSymbolSize: 64}
			for _, apply := range []func(uint64, shardserver.Layout, Ops) error{direct.Apply, replay.Apply} {
				if err := apply(1, layout, changes); err != nil {
					t.Fatal(err)
				}
			}
		}
		replay.Finish()
		want, got := slices.Collect(direct.pages.runs(direct.pages.present(), 0, MaxPages)), slices.Collect(batched.pages.runs(batched.pages.present(), 0, MaxPages))
		if len(want) == 0 || !slices.Equal(got, want) {
			t.Fatalf("seed %d: the map has %v, want %v", seed, got, want)
		}
		if got, want := batched.Totals(), direct.Totals(); !reflect.DeepEqual(got, want) {
			t.Fatalf("seed %d: the totals are %+v, want %+v", seed, got, want)
		}
	}
}
