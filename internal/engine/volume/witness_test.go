package volume

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// Shard 0's address is that of a replaced disk, and it answers reads but no look.
func TestAStaleDiskThatNoLookSawIsNoEvidence(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		stale := c.Shards[0]
		c.Replace(0)
		mend(t, c, 0)
		_, file := storeOneStripe(t, c)
		c.Shards[1].Disk.Vanish(file)
		c.Shards[2].Disk.Vanish(file)
		c.Stop(1, 2)
		c.Start(1, 2)
		page := make([]byte, pageSize)
		must(t, openReader(t, c).Read(t.Context(), page, 0))
		c.Shards[0] = stale
		if err := openReader(t, c).Read(t.Context(), page, 0); errors.Is(err, ErrLost) {
			t.Fatalf("seen: %v", err)
		}
		c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate {
			lost := to == stale && (method == "Inventory" || method == "Status")
			return testbed.Fate{Lost: lost, Reset: lost}
		})
		if err := openReader(t, c).Read(t.Context(), page, 0); errors.Is(err, ErrLost) {
			t.Fatalf("unseen: %v", err)
		}
	})
}

// A write reaches shards 0 and 1 only. Shard 2 lacks it and takes no writes, and 3, 4 and 5 are lost.
func TestARecoveryBesideAFailedDiskLosesNoMoreThanAReaderDoes(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, pageSize), 1<<20)
		c.Drop("", 2, 3, 4, 5)
		must(t, v.Write(t.Context(), noise(2, 64<<10), 0))
		_, wait := inBackground(func() error { return v.Flush(t.Context()) })
		time.Sleep(50 * time.Millisecond)
		crash(v)
		_ = wait()
		c.Shards[2].Disk.FailNextSync()
		c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate {
			return testbed.Fate{Lost: to != c.Shards[2] && method == "Promise"}
		})
		_, _ = Open(t.Context(), c.Connect(), Options{Patience: time.Second})
		c.SetRoute(nil)
		c.Replace(3, 4, 5)
		reader, err := Open(t.Context(), c.Connect(), Options{ReadOnly: true, AcceptLoss: true, Patience: time.Second, Scale: testScale})
		must(t, err)
		foreseen, err := reader.ReadSalvage(t.Context(), make([]byte, testCapacity), 0)
		must(t, err)
		crash(reader)
		loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale})
		must(t, err)
		if want := []Range{{Offset: 1 << 20, Length: pageSize}}; len(foreseen) == 0 || foreseen[0].Offset < 1<<20 || !slices.Equal(loss.Ranges, want) {
			t.Fatalf("a reader lost %v and the recovery %v, want %v", foreseen, loss.Ranges, want)
		}
	})
}

// Shard 0 has the only copy in sight, and is slow to give it. Shard 2 has lost it without a trace, and shard 1 is away.
func TestAReaderWaitsForTheSlowShardThatHasTheLastStripe(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 1, T: 1, Capacity: testCapacity, MinWriteShards: 3}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, pageSize), 0)
		want := noise(2, pageSize)
		store(t, v, want, 0)
		crash(v)
		c.Stop(1, 2)
		for _, file := range c.Shards[2].Segments() {
			c.Shards[2].Disk.Vanish(file)
		}
		c.Start(2)
		c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate {
			return testbed.Fate{Lost: to == c.Shards[0] && method != "Status"}
		})
		time.AfterFunc(time.Minute, func() { c.SetRoute(nil) })
		reader, err := Open(t.Context(), c.Connect(), Options{ReadOnly: true, Scale: testScale})
		must(t, err)
		defer crash(reader)
		got := make([]byte, pageSize)
		if must(t, reader.Read(t.Context(), got, 0)); !slices.Equal(got, want) {
			t.Fatal("the reader has lost a flushed write")
		}
	})
}
