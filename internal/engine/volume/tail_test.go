package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-logr/logr"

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

// keepOutOfSight has a writer keep the last stripe, but its manifest reaches only shard 0, which then goes away.
// The shards that are left drop that stripe.
func keepOutOfSight(t *testing.T, c *testbed.Cluster) {
	crashInMidWrite(t, c, 5)
	c.Stop(5)
	c.Drop("Commit", 1, 2, 3, 4)
	if _, err := Open(t.Context(), c.Connect(), Options{Patience: time.Nanosecond}); !shardset.IsUnavailable(err) {
		t.Fatalf("got %v", err)
	}
	c.SetRoute(nil)
	c.Stop(0)
	c.Start(5)
}

func TestAManifestThatWasOutOfSightLoses(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		keepOutOfSight(t, c)
		for i := 2; i < 5; i++ {
			c.Replace(i)
			mend(t, c, i)
		}
		c.Start(0)
		wantContents(t, openWriter(t, c), flushed, 0)
	})
}

func TestARepairsDecisionStandsWithoutTheShardThatItAdmitted(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		keepOutOfSight(t, c)
		c.Replace(2)
		mend(t, c, 2)
		c.Start(0)
		c.Stop(2, 5)
		wantContents(t, openReader(t, c), flushed, 0)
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
		data, _ := crashAfterFlushing(t, c, 1)
		files, _ := c.Shards[0].SegmentBytes()
		for name, size := range files {
			c.Shards[0].Disk.Rot(name, size-1)
			c.Shards[1].Disk.Rot(name, 9)  // the mark
			c.Shards[1].Disk.Rot(name, 30) // the header
		}
		c.Stop(0, 1)
		c.Start(0, 1)
		wantContents(t, openWriter(t, c), data, 0)
	})
}

// crashAfterFlushing leaves a tail with one acknowledged page in each stripe, and returns its contents and its file's name.
func crashAfterFlushing(t *testing.T, c *testbed.Cluster, stripes int) (data []byte, tail string) {
	v, err := Open(t.Context(), c.Connect(), Options{})
	must(t, err)
	data = noise(3, stripes*pageSize)
	// A flush would have an empty stripe follow the first, which the first release did not.
	must(t, v.Write(t.Context(), data[:pageSize], 0))
	time.Sleep(2 * writeBackDelay)
	for at := pageSize; at < len(data); at += pageSize {
		store(t, v, data[at:][:pageSize], int64(at))
	}
	crash(v)
	if files := c.Shards[0].Segments(); len(files) != 1 {
		t.Fatalf("the log is %v", files)
	}
	return data, c.Shards[0].Segments()[0]
}

// rollBack also cuts the file back to its mark, as a shard of the first release does when it starts.
func rollBack(m *testbed.Machine, file string) { m.Disk.Shorten(file, m.RollBackMark(file, 4)) }

// tracelessLosses leave a stopped shard that looks as if it never got the last stripe.
var tracelessLosses = map[string]func(m *testbed.Machine, file string){
	"a vanished file":    func(m *testbed.Machine, file string) { m.Disk.Vanish(file) },
	"a rolled-back mark": rollBack,
}

// settlers each decide where the log ends, with shard 5 as the one to repair.
var settlers = map[string]func(ctx context.Context, set *shardset.Set) error{
	"a writer": func(ctx context.Context, set *shardset.Set) error {
		v, err := Open(ctx, set, Options{Patience: time.Second})
		if err == nil {
			crash(v)
		}
		return err
	},
	"a recovery": func(ctx context.Context, set *shardset.Set) error {
		_, err := Recover(ctx, set, Options{Patience: time.Second})
		return err
	},
	"a repair": func(ctx context.Context, set *shardset.Set) error {
		g, view, err := set.Identify(ctx, logr.Discard())
		if err == nil {
			_, err = g.Admit(ctx, view, shardset.MaskOf(5), shardset.Quorum{Size: g.K})
		}
		return err
	},
}

// forEachTracelessLoss runs a test on a crashed volume whose given shards have lost the end of its tail.
func forEachTracelessLoss(t *testing.T, losers []int, test func(t *testing.T, c *testbed.Cluster, data []byte)) {
	for name, lose := range tracelessLosses {
		for _, stripes := range []int{1, 2, 100} {
			t.Run(fmt.Sprintf("%s of %d stripes on %v", name, stripes, losers), func(t *testing.T) {
				testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
					data, tail := crashAfterFlushing(t, c, stripes)
					c.Stop(losers...)
					for _, i := range losers {
						lose(c.Shards[i], tail)
					}
					c.Start(losers...)
					test(t, c, data)
				})
			})
		}
	}
}

func TestAStripeThatKShardsCanReadIsKept(t *testing.T) {
	for _, losers := range [][]int{{0}, {0, 4}} {
		forEachTracelessLoss(t, losers, func(t *testing.T, c *testbed.Cluster, data []byte) {
			wantContents(t, openReader(t, c), data, 0)
			if len(losers) == 1 {
				c.Stop(1)
			}
			wantContents(t, openWriter(t, c), data, 0)
		})
	}
}

func TestAPartitionAfterThePromisesDropsNothing(t *testing.T) {
	for name, settle := range settlers {
		for _, method := range []string{"Headers", "Read"} {
			t.Run(name+" without "+method, func(t *testing.T) {
				forEachTracelessLoss(t, []int{0}, func(t *testing.T, c *testbed.Cluster, data []byte) {
					c.Drop(method, 1, 2, 3, 4, 5)
					if err := settle(t.Context(), c.Connect()); !shardset.IsUnavailable(err) || shardset.Conclusive(err) {
						t.Errorf("got %v", err)
					}
					c.SetRoute(nil)
					wantContents(t, openWriter(t, c), data, 0)
				})
			})
		}
	}
}

func TestAShardThatMissedThePromiseCanStillSaveTheLastStripe(t *testing.T) {
	forEachTracelessLoss(t, []int{0, 1}, func(t *testing.T, c *testbed.Cluster, data []byte) {
		c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate {
			return testbed.Fate{Lost: to == c.Shards[2] && method != "Read"}
		})
		wantContents(t, openWriter(t, c), data, 0)
	})
}

// Were it not given to the members that lack it, one lost disk would then cost the page.
func TestAKeptLastStripeLeavesNoMemberBehind(t *testing.T) {
	for name, settle := range settlers {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				crashInMidWrite(t, c, 0, 4)
				must(t, settle(t.Context(), c.Connect()))
				c.Replace(1, 2)
				mend(t, c, 1, 2)
				wantContents(t, openReader(t, c), unflushed, 0)
			})
		})
	}
}

func TestAKeptTrimLeavesNoMemberBehind(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, flushed, 0)
		must(t, errors.Join(v.Trim(t.Context(), 0, pageSize), v.Flush(t.Context())))
		crash(v)
		rollBack(c.Shards[0], c.Shards[0].Segments()[0])
		c.Start(0)
		wantContents(t, openWriter(t, c), make([]byte, pageSize), 0)
		if states := c.States(); states[0] != shardset.Current {
			t.Fatalf("the shards are %v", states)
		}
	})
}

func TestAShortMemberIsNotBelieved(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		data, tail := crashAfterFlushing(t, c, 3)
		c.Stop(0, 1, 2)
		c.Shards[0].Disk.Vanish(tail)
		c.Shards[1].Disk.Vanish(tail)
		c.Start(0, 1)
		if _, err := Open(t.Context(), c.Connect(), Options{Patience: time.Second}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		c.Start(2)
		wantContents(t, openWriter(t, c), data, 0)
	})
}

func TestAFirstStripeThatOneLacksIsKeptOnlyIfItCanBeRead(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: testCapacity}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.Drop("Append", 2)
		must(t, v.Write(t.Context(), unflushed, 0))
		time.Sleep(2 * time.Second)
		crash(v)
		c.SetRoute(nil)
		wantContents(t, openReader(t, c), unflushed, 0)
		files, _ := c.Shards[0].SegmentBytes()
		for name, size := range files {
			c.Shards[0].Disk.Rot(name, size-1)
		}
		wantContents(t, openWriter(t, c), make([]byte, pageSize), 0)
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

func TestACrashInMidWriteLeavesNoShardForAScrubToBlame(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crashInMidWrite(t, c, 2)
		if report, err := repair.Scrub(t.Context(), c.Connect(), repair.ScrubOptions{}); err != nil || c.States()[2] != shardset.Current {
			t.Fatalf("got %+v, %v, with the shards %v", report, err, c.States())
		}
	})
}

func TestAReplacedDiskThatReturnsMakesNoQuorum(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: testCapacity}, func(t *testing.T, c *testbed.Cluster) {
		old := c.Shards[0]
		c.Replace(0)
		mend(t, c, 0)
		c.Stop(1)
		store(t, openWriter(t, c), flushed, 0)
		// Neither the old disk nor shard 1 has heard of that write.
		c.Start(1)
		if _, err := Open(t.Context(), c.Dial([]*testbed.Machine{old, c.Shards[1], nil}, nil), Options{ReadOnly: true, Patience: time.Second}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
	})
}
