package volume

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const (
	columnPages = catalog.ColumnSize / pageSize
	// smallMapLimit leaves a few columns of room beside their directory.
	smallMapLimit = 33 << 10
)

// wide has columns in three directories.
var wide = shardset.FormatOptions{K: 4, T: 2, Capacity: 40 << 30}

// sparse is what a volume holds: the seed of each page's noise.
type sparse map[int64]byte

// scatteredPage picks among few pages, at both ends of some columns.
func scatteredPage(random *rand.Rand) int64 {
	columns := []int64{1, 2, 3, 4, 5, 6, 7, 8, 9, 500, 1023, 1024, 1025, 2559}
	return columns[random.IntN(len(columns))]*columnPages - 20 + random.Int64N(40)
}

func (s sparse) change(t *testing.T, v *Volume, random *rand.Rand, times int) {
	t.Helper()
	for range times {
		page, seed := scatteredPage(random), byte(1+random.IntN(255))
		if count := random.Int64N(2 * columnPages); random.IntN(100) == 0 {
			must(t, v.Trim(t.Context(), page*pageSize, min(count*pageSize, v.Capacity()-page*pageSize)))
			maps.DeleteFunc(s, func(at int64, _ byte) bool { return page <= at && at < page+count })
			continue
		}
		must(t, v.Write(t.Context(), noise(seed, pageSize), page*pageSize))
		s[page] = seed
	}
	must(t, v.Flush(t.Context()))
}

func (s sparse) bytes(page, count int64) []byte {
	contents := make([]byte, count*pageSize)
	for i := range count {
		if seed := s[page+i]; seed != 0 {
			copy(contents[i*pageSize:], noise(seed, pageSize))
		}
	}
	return contents
}

func (s sparse) ranges() (ranges []Range) {
	for page := range s {
		ranges = append(ranges, Range{Offset: page * pageSize, Length: pageSize})
	}
	return catalog.MergeRanges(ranges)
}

func (s sparse) wantAt(t *testing.T, image *Image, page int64) {
	t.Helper()
	const count = 12
	got := bytes.Repeat([]byte{0xff}, count*pageSize)
	if must(t, image.Read(t.Context(), got, page*pageSize)); !bytes.Equal(got, s.bytes(page, count)) {
		t.Fatalf("snapshot %s is wrong from page %d on", image.Name, page)
	}
}

func openPaged(t *testing.T, c *testbed.Cluster, snapshot string) (*Volume, *Image) {
	t.Helper()
	v := openWith(t, c, Options{ReadOnly: true, Patience: time.Second, MapLimit: smallMapLimit})
	image, err := v.At(snapshot)
	must(t, err)
	return v, image
}

func TestWindowsOfTheMapShowWhatTheWholeDoes(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
				v, model, random := openWriter(t, c), sparse{}, rand.New(rand.NewPCG(seed, 0))
				var base Snapshot
				for _, name := range []string{"base", "deleted", "wanted"} {
					model.change(t, v, random, 300)
					snapshot, err := v.CreateSnapshot(t.Context(), name)
					if must(t, err); name == "base" {
						base = snapshot
					}
				}
				maps.Clone(model).change(t, v, random, 300)
				must(t, v.DeleteSnapshot(t.Context(), "deleted"))
				crash(v)

				paged, image := openPaged(t, c, "wanted")
				whole, err := openReader(t, c).At("wanted")
				must(t, err)
				var mapped []Range
				windows := 0
				for from := int64(0); from < image.Capacity; windows++ {
					end, err := image.Reach(t.Context(), from)
					must(t, err)
					found, err := image.Allocated(t.Context(), from, end-from)
					must(t, err)
					got, err := image.ChangedSince(t.Context(), base.ID, from, end-from)
					must(t, err)
					want, err := whole.ChangedSince(t.Context(), base.ID, from, end-from)
					if must(t, err); !slices.Equal(got, want) {
						t.Fatalf("from %d the changes are %v, want %v", from, got, want)
					}
					if window, _ := paged.reader.source.current(); end-from > catalog.ColumnSize && window.Memory() > 2*smallMapLimit {
						t.Fatalf("a window takes %d bytes", window.Memory())
					}
					mapped, from = append(mapped, found...), end
				}
				if got := catalog.MergeRanges(mapped); !slices.Equal(got, model.ranges()) || windows < 10 {
					t.Fatalf("%d windows have %v, want %v", windows, got, model.ranges())
				}
				for range 60 {
					model.wantAt(t, image, scatteredPage(random))
				}
			})
		})
	}
}

func TestAWindowFollowsTheCleaner(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 64 << 20}, func(t *testing.T, c *testbed.Cluster) {
		v, model, random := openWriter(t, c), sparse{}, rand.New(rand.NewPCG(1, 0))
		// Each segment is mostly garbage, so the snapshot's pages are worth moving.
		for i := range int64(200) {
			page := (1+i%3)*columnPages - 30 + i/3
			model[page] = byte(1 + i)
			must(t, v.Write(t.Context(), model.bytes(page, 1), page*pageSize))
			store(t, v, noise(1, 3*pageSize), 0)
		}
		_, err := v.CreateSnapshot(t.Context(), "wanted")
		must(t, err)
		paged, image := openPaged(t, c, "wanted")
		first := paged.reader.source.manifest().Segments
		for range 12 {
			for range 100 {
				must(t, v.Write(t.Context(), noise(2, pageSize), random.Int64N(1000)*pageSize))
			}
			must(t, v.Flush(t.Context()))
			must(t, v.Reclaim(t.Context()))
			model.wantAt(t, image, (1+random.Int64N(3))*columnPages-30+random.Int64N(50))
		}
		if !slices.ContainsFunc(first, paged.reader.source.manifest().Drops) {
			t.Fatal("the reader never met a segment that was dropped")
		}
		must(t, v.DeleteSnapshot(t.Context(), "wanted"))
		must(t, v.Trim(t.Context(), 0, v.Capacity()))
		must(t, v.Flush(t.Context()))
		must(t, v.Reclaim(t.Context()))
		wantError(t, image.Read(t.Context(), make([]byte, pageSize), columnPages*pageSize), ErrNoSnapshot)
	})
}

func TestAWindowThatCannotBeLoadedIsNoHole(t *testing.T) {
	testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
		const far = 2000 * columnPages
		v, model := openWriter(t, c), sparse{far: 1}
		store(t, v, model.bytes(far, 1), far*pageSize)
		_, err := v.CreateSnapshot(t.Context(), "wanted")
		must(t, err)
		checkpoint(t, v)
		crash(v)
		paged, image := openPaged(t, c, "wanted")
		c.Stop(0, 1, 2)
		if _, err := image.Allocated(t.Context(), far*pageSize, pageSize); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		if got := paged.Allocated(far*pageSize, 2*pageSize); len(got) != 1 || got[0].Length != 2*pageSize {
			t.Fatalf("without shards it calls %v allocated", got)
		}
		c.Start(0)
		time.Sleep(5 * time.Second)
		model.wantAt(t, image, far)
	})
}
