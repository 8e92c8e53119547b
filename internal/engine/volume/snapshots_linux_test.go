package volume

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const benchPages = 1 << 30 / pageSize

// overwritten returns a full 1 GiB on real shards, of which some pages were overwritten at random between snapshots.
// growth is what the shards grew by, as a multiple of those pages' coded size.
func overwritten(b *testing.B, snapshots, percent int) (v *Volume, growth float64) {
	v, err := Open(b.Context(), startShards(b, b.TempDir(), benchPages*pageSize), Options{})
	must(b, err)
	b.Cleanup(func() { crash(v) })
	data := noise(1, 4<<20)
	for offset := int64(0); offset < v.Capacity(); offset += int64(len(data)) {
		must(b, v.Write(b.Context(), data, offset))
	}
	used := func() float64 {
		must(b, v.Flush(b.Context()))
		must(b, v.Reclaim(b.Context()))
		return float64(v.Stats().UsedBytes)
	}
	before, changed := used(), benchPages*percent/100
	for i, page := range rand.Perm(benchPages)[:changed] {
		if taken := len(v.Snapshots()); taken < snapshots && i >= taken*changed/snapshots {
			_, err := v.CreateSnapshot(b.Context(), fmt.Sprint(taken))
			must(b, err)
		}
		must(b, v.Write(b.Context(), data[:pageSize], int64(page)*pageSize))
	}
	return v, (used() - before) / float64(changed*pageSize*6/4)
}

// BenchmarkReadBesideSnapshots reads single pages at random. It takes turns with a volume that has no snapshots, so
// that the machine's noise falls on both. The pages are few, and read once before, so that the shards have them cached.
func BenchmarkReadBesideSnapshots(b *testing.B) {
	const sample = 1 << 13
	plain, _ := overwritten(b, 0, 5)
	page := make([]byte, pageSize)
	for _, bench := range []struct{ snapshots, percent int }{{1, 5}, {100, 5}, {256, 100}} {
		b.Run(fmt.Sprintf("%d snapshots, %d%% changed", bench.snapshots, bench.percent), func(b *testing.B) {
			v, growth := overwritten(b, bench.snapshots, bench.percent)
			pages, turns, spent := rand.Perm(benchPages)[:sample], []*Volume{v, plain}, map[*Volume]time.Duration{}
			readBoth := func(number int) {
				// Neither is always the first.
				slices.Reverse(turns)
				for _, turn := range turns {
					start := time.Now()
					must(b, turn.Read(b.Context(), page, int64(number)*pageSize))
					spent[turn] += time.Since(start)
				}
			}
			for _, number := range pages {
				readBoth(number)
			}
			clear(spent)
			for b.Loop() {
				readBoth(pages[rand.IntN(sample)])
			}
			b.ReportMetric(float64(spent[v])/float64(b.N), "ns/op")
			b.ReportMetric(float64(spent[plain])/float64(spent[v]), "of-plain-speed")
			b.ReportMetric(growth, "growth")
			b.ReportMetric(float64(v.writer.log.catalog.Memory()), "map-bytes")
		})
	}
}

// BenchmarkSnapshotPause takes and deletes snapshots of a full 16 TiB. Flushes wait only while the log's turn is held,
// which is within these calls.
func BenchmarkSnapshotPause(b *testing.B) {
	v, err := open(b.Context(), startShards(b, b.TempDir(), shardset.MaxCapacity), Options{})
	must(b, err)
	defer crash(v)
	fillMap(b, v.writer, catalog.MaxPages, ledger.LeafPages/2)
	v.background.Go(v.writer.buffer.storeBatches)
	var longest time.Duration
	for b.Loop() {
		start := time.Now()
		_, err := v.CreateSnapshot(b.Context(), "passing")
		must(b, err)
		longest = max(longest, time.Since(start))
		b.StopTimer()
		must(b, v.DeleteSnapshot(b.Context(), "passing"))
		b.StartTimer()
	}
	b.ReportMetric(longest.Seconds()*1000, "longest-ms")
}
