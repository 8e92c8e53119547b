package shardserver

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/go-logr/logr"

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
