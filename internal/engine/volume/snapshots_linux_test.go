package volume

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// BenchmarkReadBesideSnapshots reads single pages of a full 1 GiB on real shards, after some were overwritten at random.
// It also reports what the shards grew by, as a multiple of those pages' coded size.
func BenchmarkReadBesideSnapshots(b *testing.B) {
	const capacity, pages = 1 << 30, 1 << 30 / pageSize
	for _, bench := range []struct{ snapshots, percent int }{{0, 5}, {1, 5}, {100, 5}, {256, 100}} {
		b.Run(fmt.Sprintf("%d snapshots, %d%% changed", bench.snapshots, bench.percent), func(b *testing.B) {
			v, err := Open(b.Context(), startShards(b, b.TempDir(), capacity), Options{})
			must(b, err)
			defer crash(v)
			data := noise(1, 4<<20)
			for offset := int64(0); offset < capacity; offset += int64(len(data)) {
				must(b, v.Write(b.Context(), data, offset))
			}
			used := func() float64 {
				must(b, v.Flush(b.Context()))
				must(b, v.Reclaim(b.Context()))
				return float64(v.Stats().UsedBytes)
			}
			before, changed := used(), pages*bench.percent/100
			for i, page := range rand.Perm(pages)[:changed] {
				if taken := len(v.Snapshots()); taken < bench.snapshots && i >= taken*changed/bench.snapshots {
					_, err := v.CreateSnapshot(b.Context(), fmt.Sprint(taken))
					must(b, err)
				}
				must(b, v.Write(b.Context(), data[:pageSize], int64(page)*pageSize))
			}
			grown := used() - before
			for b.Loop() {
				must(b, v.Read(b.Context(), data[:pageSize], rand.Int64N(pages)*pageSize))
			}
			b.ReportMetric(grown/float64(changed*pageSize*6/4), "growth")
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
