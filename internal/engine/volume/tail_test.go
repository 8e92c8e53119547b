package volume

import (
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

var flushed, unflushed = noise(1, pageSize), noise(2, pageSize)

// crashInMidWrite leaves a flushed page, overwritten by a stripe that the given shards never got.
func crashInMidWrite(t *testing.T, c *testbed.Cluster, lacking ...int) {
	v := openWriter(t, c)
	store(t, v, flushed, 0)
	c.Drop("Append", lacking...)
	must(t, v.Write(t.Context(), unflushed, 0))
	_, wait := inBackground(func() error { return v.Flush(t.Context()) })
	time.Sleep(time.Second)
	crash(v)
	wantError(t, wait(), ErrClosed)
	c.SetRoute(nil)
}

func mend(t *testing.T, c *testbed.Cluster, indexes ...int) {
	t.Helper()
	_, err := repair.Run(t.Context(), c.Connect(), repair.Options{Indexes: indexes, Patience: time.Minute})
	must(t, err)
}

// This is the write hole: every way for the last stripe to be partly written, then every loss of n-k disks.
func TestACrashFollowedByDiskLossReadsWithoutError(t *testing.T) {
	for lacking := shardset.Mask(1); lacking < 1<<6; lacking++ {
		for lost := shardset.Mask(0); lost < 1<<6; lost++ {
			if lost.Count() != 2 {
				continue
			}
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				crashInMidWrite(t, c, lacking.Indexes()...)
				c.Replace(lost.Indexes()...)
				want := flushed
				if lacking&^lost == 0 {
					want = unflushed
				}
				wantContents(t, openReader(t, c), want, 0)
				mend(t, c, lost.Indexes()...)
				wantContents(t, openWriter(t, c), want, 0)
			})
		}
	}
}

func TestReplacingEveryShardThatLacksTheLastStripe(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crashInMidWrite(t, c, 3, 4, 5)
		for i := 3; i < 6; i++ {
			c.Replace(i)
			mend(t, c, i)
		}
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

// A writer keeps the last stripe, but its manifest reaches only a shard that then goes away. Repairs drop that stripe.
func TestAManifestThatWasOutOfSightLoses(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crashInMidWrite(t, c, 5)
		c.Stop(5)
		c.Drop("Commit", 1, 2, 3, 4)
		if _, err := Open(t.Context(), c.Connect(), Options{Patience: time.Nanosecond}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		c.SetRoute(nil)
		c.Stop(0)
		c.Start(5)
		for i := 2; i < 5; i++ {
			c.Replace(i)
			mend(t, c, i)
		}
		c.Start(0)
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

func TestAReaderGivesUpALastStripeThatWasDropped(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crashInMidWrite(t, c, 4, 5)
		c.Stop(4, 5)
		reader := openReader(t, c)
		wantContents(t, reader, unflushed, 0)
		c.Start(4, 5)
		c.Stop(0)
		wantContents(t, reader, flushed, 0)
	})
}

func TestAnUndecidableTailWaitsAndNamesTheShards(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: testCapacity, MinWriteShards: 4}, func(t *testing.T, c *testbed.Cluster) {
		c.Stop(5)
		crashInMidWrite(t, c, 3, 4)
		c.Start(5)
		c.Stop(3, 4)
		_, err := Open(t.Context(), c.Connect(), Options{Patience: time.Second})
		if !shardset.IsUnavailable(err) || !strings.Contains(err.Error(), "must return; shard 3 (m3): connection refused; shard 4") {
			t.Fatalf("got %v", err)
		}
		c.Start(4)
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

func TestALastStripeThatCannotBeReadWaitsForTheMemberThatIsAway(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: testCapacity, MinWriteShards: 4}, func(t *testing.T, c *testbed.Cluster) {
		crashInMidWrite(t, c, 5)
		c.Stop(4, 5)
		files, _ := c.Shards[0].SegmentBytes()
		for name, size := range files {
			c.Shards[0].Disk.Rot(name, size-1)
		}
		if _, err := Open(t.Context(), c.Connect(), Options{Patience: time.Second}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		c.Start(5)
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

func TestAKeptLastStripeIsPutOnWShards(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		c.Stop(5)
		crashInMidWrite(t, c, 4)
		c.Start(5)
		c.Stop(4)
		wantContents(t, openWriter(t, c), unflushed, 0)
		c.Start(4)
		c.Stop(0)
		wantContents(t, openReader(t, c), unflushed, 0)
	})
}

func TestADamagedBlockIsNoProofOfLack(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, flushed, 0)
		crash(v)
		files, _ := c.Shards[0].SegmentBytes()
		for name, size := range files {
			c.Shards[0].Disk.Rot(name, size-1)
			c.Shards[1].Disk.Rot(name, 9)  // the mark
			c.Shards[1].Disk.Rot(name, 30) // the header
		}
		c.Stop(0, 1)
		c.Start(0, 1)
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

func TestAVanishedFileIsNoProofOfLack(t *testing.T) {
	for stripes := 1; stripes <= 2; stripes++ {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			v := openWriter(t, c)
			for page := range stripes {
				store(t, v, flushed, int64(page)*pageSize)
			}
			crash(v)
			files, _ := c.Shards[0].SegmentBytes()
			for name := range files {
				must(t, c.Shards[0].Disk.Mount().Remove(name))
			}
			c.Start(0)
			c.Stop(1)
			wantContents(t, openWriter(t, c), flushed, int64(stripes-1)*pageSize)
		})
	}
}

func TestAFirstStripeThatOneLacksIsKeptOnlyIfItCanBeRead(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: testCapacity}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.Drop("Append", 2)
		must(t, v.Write(t.Context(), unflushed, 0))
		time.Sleep(2 * writeBackDelay)
		crash(v)
		c.SetRoute(nil)
		wantContents(t, openReader(t, c), unflushed, 0)
		files, _ := c.Shards[0].SegmentBytes()
		for name, size := range files {
			c.Shards[0].Disk.Rot(name, size-1)
		}
		wantContents(t, openWriter(t, c), zeroPage, 0)
	})
}

func TestAnOldDiskThatReturnsDoesNotHelpAnOldWriter(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: testCapacity}, func(t *testing.T, c *testbed.Cluster) {
		old := openWriter(t, c)
		store(t, old, flushed, 0)
		c.Replace(0)
		mend(t, c, 0)
		c.Stop(1)
		openWriter(t, c)
		// The old writer still reaches the old disk of shard 0, and shard 1. Neither has heard of the new writer.
		c.Start(1)
		c.Stop(2)
		must(t, old.Write(t.Context(), unflushed, 0))
		finished, wait := inBackground(func() error { return old.Flush(t.Context()) })
		if time.Sleep(time.Minute); finished() {
			wantError(t, wait(), ErrFenced)
		}
		crash(old)
	})
}
