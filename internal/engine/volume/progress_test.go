package volume

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// superblocks is what a disk holds beside its segments.
const superblocks = 64 << 10

// inTime bounds a test's requests in simulated time, so that one which would wait for ever fails.
func inTime(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	t.Cleanup(cancel)
	return ctx
}

func openAt(t *testing.T, c *testbed.Cluster, options Options) *Volume {
	t.Helper()
	v, err := Open(inTime(t), c.Connect(), options)
	must(t, err)
	t.Cleanup(func() { crash(v) })
	return v
}

func limitDisks(c *testbed.Cluster, size int64) {
	for _, m := range c.Shards {
		m.Disk.SetLimit(size)
	}
}

// syncTinyChanges makes stripes that have no payload and change nothing in the map.
func syncTinyChanges(t *testing.T, scale Scale, capacity int64, count int) {
	for name, change := range map[string]func(context.Context, *Volume) error{
		"zeroes": func(ctx context.Context, v *Volume) error { return v.Write(ctx, zeroPage[:512], capacity/2) },
		"trims":  func(ctx context.Context, v *Volume) error { return v.Trim(ctx, capacity/2, pageSize) },
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
				v, ctx := openAt(t, c, Options{Scale: scale}), inTime(t)
				must(t, v.Write(ctx, make([]byte, capacity/8), 0))
				checkpoint := v.Stats().ReplayStripes
				for range count {
					must(t, change(ctx, v))
					must(t, v.Flush(ctx))
				}
				if replay := v.Stats().ReplayStripes; replay >= checkpoint+int64(count) {
					t.Errorf("a restart would replay all %d stripes", replay)
				}
			})
		})
	}
}

func TestTinySyncedChangesNeverStop(t *testing.T) { syncTinyChanges(t, testScale, 8<<20, 1500) }

// The first release stopped allowing requests in such a state, and never began the checkpoint that would end it.
func TestAVolumeWithAnOverlongReplayGetsGoing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, err := open(t.Context(), c.Connect(), Options{Scale: testScale})
		must(t, err)
		log := v.writer.log
		for log.stripes.Work(log.catalog.Totals().Replay) < 2*log.stripes.ReplayLimit() {
			must(t, log.append(log.draftData(catalog.Ops{{Kind: catalog.Trim, Count: 1}}, nil)))
		}
		v.finish(ErrClosed)
		v = openWriter(t, c)
		must(t, v.Write(inTime(t), noise(1, pageSize), 0))
		if replay := v.Stats().ReplayStripes; replay > 1 {
			t.Fatalf("a write was allowed with %d stripes to replay", replay)
		}
	})
}

// Lost pages stand in for random writes: they take as much of the map, and no data.
func TestACheckpointOfManyChunksEndsBesideWrites(t *testing.T) {
	const leaves, scale = 1100, Scale(32 << 10)
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: 1 << 40}, func(t *testing.T, c *testbed.Cluster) {
		v, err := open(t.Context(), c.Connect(), Options{Scale: scale})
		must(t, err)
		log := v.writer.log
		for leaf := range int64(leaves) {
			var changes catalog.Ops
			for page := range int64(450) {
				changes.Add(catalog.Lose, leaf*ledger.LeafPages+2*page, 1)
			}
			must(t, log.append(log.draftData(changes, nil)))
		}
		v.finish(ErrClosed)

		v, ctx := openAt(t, c, Options{Scale: scale}), inTime(t)
		for page := range int64(1500) {
			must(t, v.Write(ctx, zeroPage, (page%leaves*ledger.LeafPages+1)*pageSize))
			must(t, v.Flush(ctx))
		}
		time.Sleep(time.Minute)
		settled, totals := v.Stats(), v.writer.log.catalog.Totals()
		if time.Sleep(time.Minute); v.Stats() != settled {
			t.Errorf("checkpoints never end: %+v became %+v", settled, v.Stats())
		}
		if totals.Checkpoint.Segments < leaves/ledger.SliceChunks || totals.All.Segments > leaves/2 {
			t.Errorf("a checkpoint of %d chunks left %+v", leaves, totals)
		}
		if lost := openAt(t, c, Options{ReadOnly: true}).Allocated(0, 1<<40); len(lost) != leaves*449 {
			t.Errorf("the map has %d ranges after a restart", len(lost))
		}
	})
}

var moreSpace = regexp.MustCompile(`each needs (\d+) MiB more`)

// wantShortage returns the bytes that the volume says each shard lacks.
func wantShortage(t *testing.T, v *Volume) int64 {
	t.Helper()
	stats := v.Stats()
	match := moreSpace.FindStringSubmatch(stats.Waiting)
	if stats.WaitingFor != WaitSpace || match == nil {
		t.Fatalf("I/O waits for %q: %q", stats.WaitingFor, stats.Waiting)
	}
	mebibytes, err := strconv.ParseInt(match[1], 10, 64)
	must(t, err)
	return mebibytes << 20
}

func TestDisksThatOtherFilesFillSayHowMuchIsNeeded(t *testing.T) {
	// The engine learns of the other file from a failed write, or from its next look at the shards.
	for _, delay := range []time.Duration{0, 2 * monitorInterval} {
		for name, request := range map[string]func(context.Context, *Volume) error{
			"write": func(ctx context.Context, v *Volume) error { return v.Write(ctx, noise(2, pageSize), 0) },
			"trim":  func(ctx context.Context, v *Volume) error { return v.Trim(ctx, 0, pageSize) },
		} {
			t.Run(fmt.Sprint(name, " after ", delay), func(t *testing.T) {
				testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
					const disk = 8 << 20
					limitDisks(c, disk)
					var log journal
					v, model := openWith(t, c, Options{Log: log.logger()}), noise(1, 1<<20)
					store(t, v, model, 0)
					for _, m := range c.Shards {
						_, used := m.SegmentBytes()
						m.Disk.Plant("other", disk-superblocks-used)
					}
					time.Sleep(delay)
					finished, wait := inBackground(func() error { return errors.Join(request(inTime(t), v), v.Flush(inTime(t))) })
					if time.Sleep(10 * time.Second); finished() {
						t.Fatalf("the request ended on full disks: %v", wait())
					}
					more := wantShortage(t, v)
					log.want(t, `I/O is waiting.*"Space".*needs \d+ MiB more`)
					wantContents(t, v, model[pageSize:], pageSize)

					limitDisks(c, disk+more)
					must(t, wait())
					time.Sleep(2 * monitorInterval)
					if log.want(t, "I/O goes on"); v.Stats().Waiting != "" {
						t.Fatalf("still waiting: %s", v.Stats().Waiting)
					}
				})
			})
		}
	}
}

func TestATrimGetsAVolumeOutOfNearlyFullDisks(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, ctx := openWriter(t, c), inTime(t)
		store(t, v, noise(1, 1<<20), 0)
		_, used := c.Shards[0].SegmentBytes()
		limitDisks(c, used+superblocks+8<<10)
		time.Sleep(2 * monitorInterval)
		must(t, v.Trim(ctx, 0, 1<<20))
		must(t, v.Write(ctx, noise(2, 64<<10), 0))
		must(t, v.Flush(ctx))
	})
}

func TestGarbageIsDeletedAFewSegmentsAtATime(t *testing.T) {
	const capacity = 16 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, make([]byte, capacity), 0)
		most, files := 0, len(c.Shards[0].Disk.Files())
		c.SetRoute(func(to *testbed.Machine, _ string) testbed.Fate {
			now := len(c.Shards[0].Disk.Files())
			most, files = max(most, files-now), now
			return testbed.Fate{}
		})
		must(t, v.Trim(t.Context(), 0, capacity))
		time.Sleep(time.Minute)
		c.SetRoute(nil)
		if most > 16 || files > 8 {
			t.Fatalf("%d files went at once, and %d are left", most, files)
		}
	})
}

// The first release let checkpoints pile up until no room was left to clean, or to write the one that replaces them.
func TestAVolumeWhoseCheckpointsHaveTakenAllRoomGetsGoing(t *testing.T) {
	const capacity = 8 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		budget := testScale.ShardBytes(capacity, 4, shardset.DefaultSparePercent)
		limitDisks(c, budget+superblocks)
		v, model := openWriter(t, c), noise(1, capacity)
		store(t, v, model, 0)
		overwrite(t, v, model, 1000)
		crash(v)
		v, err := open(t.Context(), c.Connect(), Options{Scale: testScale})
		must(t, err)
		for log := v.writer.log; log.space.used() < budget-4<<10; {
			old, _, _ := byRole(log.catalog.Listing())
			must(t, v.writer.maintainer.checkpointer.relocate(old[len(old)-1].ID.Number))
		}
		v.finish(ErrClosed)
		v = openWriter(t, c)
		must(t, v.Write(inTime(t), model[:1<<20], 0))
		wantContents(t, v, model, 0)
	})
}
