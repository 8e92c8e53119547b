package shardserver

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials/insecure"
)

// evict writes a directory's files back, and drops them from the cache.
func evict(b *testing.B, path string) {
	names, err := filepath.Glob(filepath.Join(path, "*"))
	must(b, err)
	for i, name := range names {
		file, err := os.Open(name)
		must(b, err)
		if i == 0 {
			must(b, unix.Syncfs(int(file.Fd())))
		}
		must(b, errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
	}
}

// BenchmarkLargestShard has as many segments as a shard of 16 TiB can. They are sparse files of a segment's size,
// but for the first few, which are written out so that deleting them costs what it really does.
// The start finds their inodes in the kernel's cache, and none of their contents.
func BenchmarkLargestShard(b *testing.B) {
	const segments, written, length = 35000, 8, 250 << 20
	for b.Loop() {
		path := b.TempDir()
		store, err := Open(path, logr.Discard())
		must(b, err)
		must(b, errors.Join(store.join(testShard), store.admit(testCaller, testAuthority, 1, nil), store.Close()))
		for number := range uint64(segments) {
			id := SegmentID{4, number}
			contents := encodeMark(placeOf(testShard.Volume, testShard.Index, id), Holding{Length: length})
			if number < written {
				contents = append(contents, make([]byte, length)...)
			}
			name := filepath.Join(path, segmentName(id))
			must(b, errors.Join(os.WriteFile(name, contents, 0o600), os.Truncate(name, markSize+length)))
		}
		evict(b, path)
		measure := func(unit string, do func()) {
			start := time.Now()
			do()
			b.ReportMetric(time.Since(start).Seconds()*1000, unit)
		}
		measure("start-ms", func() { store, err = Open(path, logr.Discard()) })
		must(b, err)
		c := connect(b, listen(b, store, insecure.NewCredentials()), insecure.NewCredentials())
		measure("inventory-ms", func() { inventory(b, c) })
		measure("status-ms", func() { _, err = c.Status(b.Context()) })
		must(b, err)

		var slowest time.Duration
		measure("collect-ms", func() {
			collected := make(chan error, 1)
			go func() { collected <- c.Collect(b.Context(), 5, testSegment, nil) }()
			for sequence := uint64(2); len(collected) == 0; sequence++ {
				start := time.Now()
				must(b, c.Commit(b.Context(), testAuthority, sequence, nil))
				must(b, c.Append(b.Context(), testAuthority, SegmentID{5, sequence}, makeRecords(1024)...))
				slowest = max(slowest, time.Since(start))
			}
			must(b, <-collected)
		})
		b.ReportMetric(slowest.Seconds()*1000, "slowest-write-ms")
		must(b, store.Close())
	}
}
