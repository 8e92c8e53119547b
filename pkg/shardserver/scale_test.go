package shardserver

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

// A watchedDir counts the syncs of its files, and calls a function before a segment is removed.
type watchedDir struct {
	vfs.Dir
	syncs    atomic.Int64
	removing func()
}

func (d *watchedDir) Remove(name string) error {
	if _, ok := parseSegmentName(name); ok && d.removing != nil {
		d.removing()
	}
	return d.Dir.Remove(name)
}

func (d *watchedDir) watch(file vfs.File, err error) (vfs.File, error) {
	return watchedFile{file, d}, err
}
func (d *watchedDir) Open(name string) (vfs.File, error)   { return d.watch(d.Dir.Open(name)) }
func (d *watchedDir) Update(name string) (vfs.File, error) { return d.watch(d.Dir.Update(name)) }
func (d *watchedDir) OpenUncached(name string) (vfs.File, error) {
	return d.watch(d.Dir.OpenUncached(name))
}

type watchedFile struct {
	vfs.File
	dir *watchedDir
}

func (f watchedFile) Sync() error {
	f.dir.syncs.Add(1)
	return f.File.Sync()
}

var aboveAll = SegmentID{Epoch: 5, Number: 1 << 40}

// storeOfSegments returns a shard that has just started with the given number of segments.
func storeOfSegments(t *testing.T, count uint64) (*Store, *watchedDir) {
	disk := faultfs.New(1, 1<<30)
	c := admitted(t, disk.Mount())
	for number := range count {
		must(t, c.Fill(t.Context(), SegmentID{4, number}, makeRecords(64)...))
	}
	dir := &watchedDir{Dir: disk.Mount()}
	store, err := OpenDir(dir, logr.Discard())
	must(t, err)
	return store, dir
}

// duringNextRemoval makes a request that changes the superblock, and has it wait for the fence by the time that
// the next removal goes ahead.
func duringNextRemoval(store *Store, dir *watchedDir, request func() error, later func()) <-chan error {
	answered := make(chan error, 1)
	dir.removing = func() {
		go func() { answered <- request() }()
		for len(answered) == 0 && store.fence.TryRLock() {
			store.fence.RUnlock()
			runtime.Gosched()
		}
		dir.removing = later
	}
	return answered
}

func TestACommitWaitsForOneDeletionOnly(t *testing.T) {
	store, dir := storeOfSegments(t, 3)
	committed := duringNextRemoval(store, dir, func() error { return store.commit(testCaller, testAuthority, 2, nil) }, func() {
		if store.State().Version.Sequence != 2 {
			t.Error("a second segment is deleted while the commit waits")
			return
		}
		must(t, store.append(testCaller, testAuthority, testSegment, onWire(makeRecords(64)...)))
	})
	must(t, errors.Join(store.collect(t.Context(), testCaller, 5, testSegment, nil), <-committed))
	if held := store.state(true).Holdings; len(held) != 1 || held[0].Segment != testSegment {
		t.Fatalf("the shard holds %v", held)
	}
}

func TestNothingIsDeletedAfterALaterPromise(t *testing.T) {
	store, dir := storeOfSegments(t, 3)
	var promised State
	answered := duringNextRemoval(store, dir, func() error {
		// A promise's audit would wait for the segment being removed, and not at the fence.
		err := store.commit(testCaller, Authority{Ballot{Epoch: 6}, testAuthority.Roster}, 1, nil)
		promised = store.state(true)
		return err
	}, nil)
	wantError(t, store.collect(t.Context(), testCaller, 5, aboveAll, nil), ErrFenced)
	must(t, <-answered)
	if held := store.state(true).Holdings; len(held) != 2 || len(promised.Holdings) != 2 {
		t.Fatalf("the shard held %v at the promise, and holds %v", promised.Holdings, held)
	}
}

func TestACollectionThatIsCutOffKeepsItsProgress(t *testing.T) {
	store, dir := storeOfSegments(t, 3)
	for left := 2; left >= 0; left-- {
		ctx, giveUp := context.WithCancel(t.Context())
		dir.removing = giveUp
		wantError(t, store.collect(ctx, testCaller, 5, aboveAll, nil), context.Canceled)
		if held := store.state(true).Holdings; len(held) != left {
			t.Fatalf("the shard holds %v, want %d segments", held, left)
		}
	}
	must(t, store.collect(t.Context(), testCaller, 5, aboveAll, nil))
}

func TestAStartSyncsNoSegment(t *testing.T) {
	_, empty := storeOfSegments(t, 0)
	if _, full := storeOfSegments(t, 20); full.syncs.Load() != empty.syncs.Load() {
		t.Fatalf("a start makes %d syncs with segments, and %d without", full.syncs.Load(), empty.syncs.Load())
	}
}

// BenchmarkLargestShard has as many segments as a shard of 16 TiB can. They are sparse files of a segment's size,
// but for the first few, which are written out so that deleting them costs what it really does.
// As root it drops the kernel's caches before the start.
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
		syscall.Sync()
		if err := os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0); err != nil {
			b.Log("the start is warm:", err)
		}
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
