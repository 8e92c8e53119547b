package volume

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/test/testbed"
)

func TestACopyForgetsItsMapThroughCrashesAndLosesNothing(t *testing.T) {
	const limit, snapshot = 4 << 10, SnapshotID(7)
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
				model, random := sparse{}, rand.New(rand.NewPCG(seed, 0))
				for range 1500 {
					model[(900+random.Int64N(300))*columnPages+random.Int64N(20)] = byte(1 + random.IntN(255))
				}
				var (
					v       *Volume
					pages   = slices.Sorted(maps.Keys(model))
					crashes = 0
				)
				for next := 0; next < len(pages); next++ {
					if v == nil {
						v = openWith(t, c, Options{CopyOf: snapshot, MapLimit: limit})
						must(t, v.BeginCopy(t.Context()))
						// As a restore does, it begins a little before where it has to.
						next, _ = slices.BinarySearch(pages, v.Origin().Copied/pageSize)
						next = max(0, next-3)
					}
					_, err := v.WriteCopy(t.Context(), model.bytes(pages[next], 1), pages[next]*pageSize)
					must(t, err)
					switch chance := random.IntN(300); {
					case chance < 8:
						must(t, v.NoteCopied(t.Context(), (pages[next]+1)*pageSize))
					case chance < 12:
						time.Sleep(7 * time.Second)
					case chance < 14 && next < len(pages)-1:
						crash(v)
						v, crashes = nil, crashes+1
					}
				}
				must(t, v.FinishCopy(t.Context(), true))
				forgetful := v.writer.log.catalog
				if forgetful.Window().Offset < 1100*catalog.ColumnSize || forgetful.Totals().Map.Leaves > 100 || crashes == 0 {
					t.Fatalf("after %d crashes it has %+v from %d on", crashes, forgetful.Totals().Map, forgetful.Window().Offset)
				}
				wantError(t, v.Read(t.Context(), make([]byte, pageSize), pages[0]*pageSize), catalog.ErrOutsideWindow)
				wantError(t, v.Write(t.Context(), []byte{1}, pages[0]*pageSize), catalog.ErrOutsideWindow)
				must(t, v.Reclaim(t.Context()))
				must(t, v.Close(t.Context()))

				v = openWriter(t, c)
				must(t, v.Reclaim(t.Context()))
				if got := v.Allocated(0, v.Capacity()); !slices.Equal(got, model.ranges()) {
					t.Fatalf("the copy has %d ranges, want %d", len(got), len(model.ranges()))
				}
				for _, page := range pages {
					wantContents(t, v, model.bytes(page, 1), page*pageSize)
				}
			})
		})
	}
}

func TestACopyThatGoesOnWritesNoPageTwice(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		options, want := Options{CopyOf: 7}, noise(1, 10*pageSize)
		v := openWith(t, c, options)
		must(t, v.BeginCopy(t.Context()))
		store(t, v, want[:2*pageSize], 0)
		must(t, v.NoteCopied(t.Context(), pageSize))
		store(t, v, want[4*pageSize:6*pageSize], 4*pageSize)
		crash(v)
		v = openWith(t, c, options)
		written, err := v.WriteCopy(t.Context(), want, 0)
		if must(t, err); written != 6*pageSize {
			t.Fatalf("it wrote %d bytes", written)
		}
		wantContents(t, v, want, 0)
	})
}
