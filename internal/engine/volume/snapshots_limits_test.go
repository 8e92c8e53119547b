package volume

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// leaveFree stands for other files that take all of each disk but some bytes.
func leaveFree(c *testbed.Cluster, bytes int64) {
	for _, m := range c.Shards {
		_, used := m.SegmentBytes()
		m.Disk.SetLimit(used + superblocks + bytes)
	}
}

// soon is far more than any of these requests needs.
func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func TestADeletionGetsPastAStripeThatFindsTheDisksFull(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(2, testCapacity)
		store(t, v, noise(1, testCapacity), 0)
		takeSnapshot(t, v, "large", nil)
		store(t, v, model, 0)
		time.Sleep(time.Minute)
		checkpoint(t, v)

		leaveFree(c, 0)
		must(t, v.Write(t.Context(), model[:8*pageSize], 0))
		time.Sleep(time.Minute)
		must(t, v.DeleteSnapshot(soon(t), "large"))
		must(t, v.Write(soon(t), model[:8*pageSize], 0))
		must(t, v.Flush(soon(t)))
		wantContents(t, openReader(t, c), model, 0)
	})
}

func TestASnapshotThatOutgrowsTheSuperblockOnFullDisksIsRefused(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		name := func(i int) string { return fmt.Sprintf("%0*d", lineage.MaxNameLength, i) }
		v := openWriter(t, c)
		store(t, v, noise(1, testCapacity), 0)
		takeSnapshot(t, v, name(0), nil)
		store(t, v, noise(2, testCapacity), 0)
		time.Sleep(time.Minute)
		leaveFree(c, 0)
		time.Sleep(time.Minute)
		var err error
		taken := 0
		for ; err == nil; taken++ {
			_, err = v.CreateSnapshot(soon(t), name(taken+1))
		}
		if wantError(t, err, ErrNoSpace); len(openReader(t, c).Snapshots()) != taken {
			t.Error("the snapshot that was refused exists")
		}
		if err := v.DeleteSnapshot(soon(t), name(0)); err != nil {
			t.Errorf("a deletion gave %v", err)
		}
		if err := v.Flush(soon(t)); err != nil {
			t.Errorf("an empty flush gave %v", err)
		}
	})
}

func TestPagesThatBothSidesOfAForkOverwroteAreFreed(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		// Room for the volume and one snapshot that shares nothing with it.
		limitDisks(c, testScale.ShardBytes(2*testCapacity, 4, 20)+superblocks+64<<10)
		v := openWith(t, c, Options{Patience: time.Minute})
		store(t, v, noise(1, testCapacity), 0)
		takeSnapshot(t, v, "before", nil)
		store(t, v, noise(2, testCapacity), 0)
		takeSnapshot(t, v, "after", nil)
		must(t, v.Revert(t.Context(), "before"))
		must(t, v.DeleteSnapshot(t.Context(), "before"))
		must(t, v.Reclaim(t.Context()))

		err := v.Write(t.Context(), noise(3, testCapacity), 0)
		time.Sleep(time.Hour)
		if held := v.Stats().SnapshotBytes; err != nil || held > testCapacity {
			t.Errorf("one snapshot of %d bytes holds %d, and a write gave %v", testCapacity, held, err)
		}
	})
}

func TestAVolumeWhoseSnapshotsAreGoneKeepsItsBudgetAcrossRestarts(t *testing.T) {
	const capacity = 16 << 20
	for _, crashes := range []bool{false, true} {
		t.Run(fmt.Sprint(crashes), func(t *testing.T) {
			testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
				v, model := openWriter(t, c), noise(1, capacity)
				takeSnapshot(t, v, "passing", nil)
				must(t, v.DeleteSnapshot(t.Context(), "passing"))
				store(t, v, model, 0)
				overwrite(t, v, model, 1500)
				for i := range 20 {
					if !crashes {
						must(t, v.Close(t.Context()))
					}
					crash(v)
					v = openWriter(t, c)
					overwrite(t, v, model, 40+i)
				}
				peak, limit := c.Shards[0].Disk.Peak(), testScale.ShardBytes(capacity, 4, 20)+superblocks
				if t.Logf("a shard held %d bytes, and the limit is %d", peak, limit); peak > limit {
					t.Fail()
				}
			})
		})
	}
}

func TestATrimBesideASnapshotOnFullDisksNamesIt(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWith(t, c, Options{Patience: time.Minute})
		takeSnapshot(t, v, "empty", nil)
		store(t, v, noise(1, testCapacity), 0)
		time.Sleep(time.Minute)
		leaveFree(c, 32<<10)
		time.Sleep(time.Minute)
		err := v.Trim(t.Context(), 0, testCapacity)
		if err == nil || !strings.Contains(err.Error(), "snapshot") {
			t.Errorf("the trim gave %v", err)
		}
		must(t, v.DeleteSnapshot(t.Context(), "empty"))
		must(t, v.Trim(t.Context(), 0, testCapacity))
	})
}

// A writer repeats the log's last stripe if too few shards have it, so that the map points at a full copy.
func TestARepeatedStripeOfTheCleanerTakesItsPagesOver(t *testing.T) {
	for _, snapshot := range []bool{false, true} {
		t.Run(fmt.Sprint(snapshot), func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				v := openWriter(t, c)
				store(t, v, noise(1, 4*pageSize), 0)
				first, _ := v.writer.log.catalog.PlaceOf(0)
				if checkpoint(t, v); snapshot {
					takeSnapshot(t, v, "passing", nil)
					must(t, v.DeleteSnapshot(t.Context(), "passing"))
					time.Sleep(time.Second)
				}
				store(t, v, noise(2, pageSize), 10*pageSize)
				must(t, newMaintainer(v.writer.log).cleaner.clean([]uint64{first.Segment}, false))
				moved, _ := v.writer.log.catalog.PlaceOf(0)
				segment, _ := v.writer.log.catalog.Segment(moved.Segment)
				var last replayed
				for stripe, err := range v.group.Stripes(t.Context(), segment, 0) {
					must(t, err)
					last = replayed{segment: segment.ID, layout: stripe.Layout()}
					last.changes, err = decodeChanges(v.group, segment.ID, stripe)
					must(t, err)
				}
				crash(v)

				v = openWriter(t, c)
				must(t, v.writer.repeat(last))
				if now, _ := v.writer.log.catalog.PlaceOf(0); now == moved {
					t.Errorf("the map still points at the first copy, %+v", now)
				}
			})
		})
	}
}

func TestAFirstSnapshotThatWaitsSaysWhy(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.Drop("Enable", 5)
		finished, wait := inBackground(func() error { _, err := v.CreateSnapshot(t.Context(), "first"); return err })
		if time.Sleep(longWait + time.Second); finished() || v.Stats().Waiting == "" {
			t.Errorf("finished: %v, and it waits for %q", finished(), v.Stats().Waiting)
		}
		if err := wait(); !shardset.IsUnavailable(err) {
			t.Errorf("it ends with %v", err)
		}
	})
}

func TestTheWidestCodesNeedRoomForStampsBeforeTheirFirstSnapshot(t *testing.T) {
	format := shardset.FormatOptions{K: 21, T: 1, Capacity: 64 << 20, SparePercent: shardset.MinSparePercent}
	testbed.Run(t, 22, format, func(t *testing.T, c *testbed.Cluster) {
		stated := testScale.ShardBytes(format.Capacity, format.K, format.SparePercent) + 64<<10
		limitDisks(c, stated)
		_, err := openWriter(t, c).CreateSnapshot(t.Context(), "first")
		wantError(t, err, ErrNoSpace)
		limitDisks(c, stated*103/100)
		takeSnapshot(t, openWriter(t, c), "first", nil)
	})
}

// A reader may take the manifest from before a snapshot, and the segments' lengths from after it.
func TestAChangeOfTheTreeStartsASegment(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		takeSnapshot(t, v, "first", nil)
		store(t, v, noise(1, pageSize), 0)
		before := v.reader.source.manifest().Tail().ID
		if takeSnapshot(t, v, "second", nil); v.reader.source.manifest().Tail().ID == before {
			t.Error("the tail goes on")
		}
	})
}

// A trim is charged for a leaf in each 16 MiB, which for all of a large volume is more than a nearly full disk has.
func TestALargeTrimBesideASnapshotNeedsLittleRoom(t *testing.T) {
	const capacity = 64 << 30
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, pageSize), capacity-pageSize)
		takeSnapshot(t, v, "kept", nil)
		var reserved int64
		v.writer.log.space.change(func(l *ledger.Ledger) { reserved = min(l.Wanted(), l.Disk) - l.Headroom() })
		limitDisks(c, reserved+superblocks+256<<10)
		time.Sleep(time.Minute)
		must(t, v.Trim(soon(t), 0, capacity))
		wantContents(t, v, make([]byte, pageSize), capacity-pageSize)
	})
}
