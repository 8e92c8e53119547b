package volume

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

func fileOf(s shardset.Segment) string { return s.ID.String() + ".segment" }

func TestAMemberThatStallsNowAndThenStillDeletesGarbage(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		limitDisks(c, testScale.ShardBytes(testCapacity, 4, shardset.DefaultSparePercent)+superblocks)
		v, model := openWriter(t, c), noise(1, testCapacity)
		store(t, v, model, 0)
		c.Stop(5)
		stalled := time.Now()
		c.SetRoute(func(to *testbed.Machine, _ string) (fate testbed.Fate) {
			if fate.Lost = to == c.Shards[4] && time.Since(stalled) > 25*time.Second; fate.Lost {
				stalled = time.Now()
			}
			return fate
		})
		time.Sleep(3 * time.Minute)
		for range 3 {
			must(t, v.Write(inTime(t), model, 0))
		}
	})
}

// The best victims each have a lost page at their end, so whatever is moved out of them frees nothing.
func TestVictimsWithLostPagesDoNotUseUpTheCleanersRoom(t *testing.T) {
	const capacity, damaged = 16 << 20, 12
	testbed.Run(t, 5, shardset.FormatOptions{K: 4, T: 1, Capacity: capacity, SparePercent: 10}, func(t *testing.T, c *testbed.Cluster) {
		limitDisks(c, testScale.ShardBytes(capacity, 4, 10)+superblocks)
		v := openWriter(t, c)
		store(t, v, make([]byte, capacity), 0)
		_, data, _ := byRole(v.writer.log.catalog.Listing())
		for _, s := range data[:damaged] {
			for _, m := range c.Shards[3:] {
				m.Disk.Rot(fileOf(s), s.Length-100)
			}
			live := v.writer.log.catalog.LiveIn([]uint64{s.ID.Number})[s.ID.Number]
			must(t, v.Write(t.Context(), make([]byte, 8*pageSize), live[0].Page*pageSize))
		}
		lost, err := v.ReadSalvage(t.Context(), make([]byte, capacity/2), 0)
		if must(t, err); len(lost) != damaged {
			t.Fatalf("%v is lost", lost)
		}
		random, ctx := rand.New(rand.NewPCG(1, 1)), inTime(t)
		for range 600 {
			must(t, v.Write(ctx, zeroPage, capacity/4+random.Int64N(capacity*3/4/pageSize)*pageSize))
		}
		if after, _ := v.ReadSalvage(ctx, make([]byte, capacity/2), 0); !slices.Equal(after, lost) {
			t.Fatalf("%v was lost, and now %v is", lost, after)
		}
	})
}

func TestAFlushedFirstStripeOutlastsVanishedFilesAndASilentShard(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: testCapacity, MinWriteShards: 4}, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, pageSize)
		store(t, v, want, 0)
		crash(v)
		_, _, tail := byRole(v.writer.log.catalog.Listing())
		c.Stop(0, 1, 2)
		c.Shards[0].Disk.Vanish(fileOf(tail[0]))
		c.Shards[1].Disk.Vanish(fileOf(tail[0]))
		c.Start(0, 1)
		if v, err := Open(t.Context(), c.Connect(), Options{Patience: time.Minute}); err == nil {
			crash(v)
		} else if !shardset.IsUnavailable(err) {
			t.Fatal(err)
		}
		c.Start(2)
		wantContents(t, openWriter(t, c), want, 0)
	})
}

func TestRecoveryFromVanishedSegmentsAndABrokenCheckpoint(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 32 << 20}, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), make([]byte, 32<<20)
		for i := range int64(7) {
			offset := i*40*pageSize + i/6*16<<20
			store(t, v, model[offset:][:copy(model[offset:], noise(1, 40*pageSize))], offset)
			m := newMaintainer(v.writer.log)
			must(t, m.carryOut(ledger.Step{Action: ledger.BeginCheckpoint}))
			must(t, m.carryOut(ledger.Step{Action: ledger.ExtendCheckpoint, Chunks: ledger.SliceChunks}))
		}
		crash(v)
		checkpoint, data, _ := byRole(v.writer.log.catalog.Listing())
		for _, m := range c.Shards {
			for _, s := range data[:4] {
				m.Disk.Vanish(fileOf(s))
			}
			const block = 4 * 68
			last := checkpoint[len(checkpoint)-1]
			m.Disk.Rot(fileOf(last), testbed.MarkSize+last.Length-block+1)
		}
		loss, err := Recover(inTime(t), c.Connect(), Options{Scale: testScale, Patience: time.Minute})
		must(t, err)
		if lost := wantSalvage(t, openReader(t, c), model); !slices.Equal(lost, loss.Ranges) || total(lost) > 4*40*pageSize {
			t.Fatalf("recovery listed %v as lost, and a read lists %v", loss.Ranges, lost)
		}
	})
}

func TestAnInterruptedRecoveryWarnsOfOlderData(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		store(t, openWriter(t, c), noise(1, 1<<20), 0)
		c.Replace(0, 4, 5)
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		c.SetRoute(func(_ *testbed.Machine, method string) testbed.Fate {
			if method == "Admit" {
				interrupt()
			}
			return testbed.Fate{}
		})
		var log journal
		loss, err := Recover(ctx, c.Connect(), Options{Scale: testScale, Log: log.logger()})
		if log.want(t, "older data"); err == nil || !loss.Uncertain || !strings.Contains(err.Error(), "older data") {
			t.Fatalf("got %+v, %v", loss, err)
		}
	})
}
