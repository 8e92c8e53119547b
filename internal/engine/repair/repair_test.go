package repair

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const capacity = 4 << 20

var sixFour = shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openVolume(t *testing.T, set *shardset.Set, options volume.Options) *volume.Volume {
	t.Helper()
	options.Scale = 256 << 10
	v, err := volume.Open(t.Context(), set, options)
	must(t, err)
	t.Cleanup(func() { _ = v.Close(t.Context()) })
	return v
}

// write stores random data at an offset, closes the volume and returns the data.
func write(t *testing.T, c *testbed.Cluster, offset int64, size int) []byte {
	t.Helper()
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(offset >> 20)}).Read(data)
	v := openVolume(t, c.Connect(), volume.Options{})
	must(t, errors.Join(v.Write(t.Context(), data, offset), v.Close(t.Context())))
	return data
}

func run(t *testing.T, c *testbed.Cluster, options Options) Report {
	t.Helper()
	options.Patience = time.Minute
	report, err := Run(t.Context(), c.Connect(), options)
	must(t, err)
	return report
}

// wantWhole checks that every shard is current, and that the data reads back without shards 2 and 3.
func wantWhole(t *testing.T, c *testbed.Cluster, want []byte) {
	t.Helper()
	if states := c.States(); slices.ContainsFunc(states, func(s shardset.ShardState) bool { return s != shardset.Current }) {
		t.Fatalf("the shards are %v", states)
	}
	some, got := slices.Clone(c.Shards), make([]byte, len(want))
	some[2], some[3] = nil, nil
	must(t, openVolume(t, c.Dial(some, nil), volume.Options{ReadOnly: true, Patience: time.Second}).Read(t.Context(), got, 0))
	if !bytes.Equal(got, want) {
		t.Fatal("the data is wrong")
	}
}

func wantRatio(t *testing.T, report Report, least, most float64) {
	t.Helper()
	if ratio := float64(report.ReadBytes) / float64(report.ReedSolomonBytes); ratio < least || ratio > most {
		t.Fatalf("read %.3f of what Reed-Solomon reads, want %v to %v: %+v", ratio, least, most, report)
	}
}

func TestEachShardIsRebuiltFromAFractionOfTheOthers(t *testing.T) {
	testbed.Run(t, 14, shardset.FormatOptions{K: 10, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		want := write(t, c, 0, 1<<20)
		for i := range 14 {
			_, held := c.Shards[i].SegmentBytes()
			c.Replace(i)
			wantRatio(t, run(t, c, Options{Indexes: []int{i}}), 0.325, 0.4)
			if _, rebuilt := c.Shards[i].SegmentBytes(); rebuilt != held {
				t.Fatalf("shard %d had %d bytes, and has %d", i, held, rebuilt)
			}
		}
		wantWhole(t, c, want)
	})
}

func TestTwoBlocksArePlannedTogether(t *testing.T) {
	testbed.Run(t, 14, shardset.FormatOptions{K: 10, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		want := write(t, c, 0, 1<<20)
		c.Replace(0, 5)
		wantRatio(t, run(t, c, Options{Indexes: []int{0, 5}}), 0.5, 0.9)

		c.Replace(0)
		c.Stop(5)
		wantRatio(t, run(t, c, Options{Indexes: []int{0}}), 0.5, 0.9)
		c.Start(5)
		if report := run(t, c, Options{Indexes: []int{5}}); report != (Report{}) {
			t.Fatalf("a shard that missed no write was sent %+v", report)
		}
		wantWhole(t, c, want)
	})
}

func TestCatchingUpMovesOnlyWhatIsMissing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		want := write(t, c, 0, 3<<20)
		c.Stop(0)
		want = append(want, write(t, c, 3<<20, 256<<10)...)
		c.Start(0)
		if report := run(t, c, Options{Indexes: []int{0}}); report.RebuiltBytes < 64<<10 || report.RebuiltBytes > 66<<10 {
			t.Fatalf("a quarter of 256 KiB was missing: %+v", report)
		}
		wantWhole(t, c, want)
	})
}

func TestARepairResumes(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		want := write(t, c, 0, capacity)
		c.Replace(0)
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		first, err := Run(ctx, c.Connect(), Options{Indexes: []int{0}, Progress: func(r Report) {
			if r.RebuiltBytes > r.TotalBytes/2 {
				interrupt()
			}
		}})
		c.Stop(0)
		c.Start(0)
		if second := run(t, c, Options{Indexes: []int{0}}); !errors.Is(err, context.Canceled) || first.RebuiltBytes+second.RebuiltBytes != first.TotalBytes {
			t.Fatalf("first %+v, %v; then %+v", first, err, second)
		}
		wantWhole(t, c, want)
	})
}

func TestAHelperFailsInMidRepair(t *testing.T) {
	for name, fail := range map[string]func(*testbed.Cluster){
		"dies":        func(c *testbed.Cluster) { c.Stop(1) },
		"goes silent": func(c *testbed.Cluster) { c.Drop("", 1) },
		"has rotted": func(c *testbed.Cluster) {
			files, _ := c.Shards[2].SegmentBytes()
			for name, size := range files {
				for offset := int64(30); offset < size; offset += 3000 {
					c.Shards[2].Disk.Rot(name, offset)
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				want, failed := write(t, c, 0, capacity), false
				c.Replace(0)
				run(t, c, Options{Indexes: []int{0}, Progress: func(r Report) {
					if !failed && r.RebuiltBytes > r.TotalBytes/4 {
						fail(c)
						failed = true
					}
				}})
				c.SetRoute(nil)
				c.Start(1)
				wantWhole(t, c, want)
			})
		})
	}
}

func TestARepairFinishesUnderSustainedWrites(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		want, set := write(t, c, 0, capacity), c.Connect()
		v := openVolume(t, set, volume.Options{})
		stop, stopped := make(chan struct{}), make(chan error)
		go func() {
			random := rand.New(rand.NewPCG(1, 2))
			for {
				offset := random.IntN(capacity/4096-8) * 4096
				want[offset]++
				err := errors.Join(v.Write(t.Context(), want[offset:offset+32<<10], int64(offset)), v.Flush(t.Context()))
				select {
				case <-time.After(10 * time.Millisecond):
					if err == nil {
						continue
					}
				case <-stop:
				}
				stopped <- err
				return
			}
		}()
		time.Sleep(time.Second)
		c.Replace(0)
		must(t, set.SetAddresses(testbed.Addresses(c.Shards)))
		// The writer gives each shard several times what the repair may.
		run(t, c, Options{Indexes: []int{0}, MaxBandwidth: 500 << 10})
		close(stop)
		must(t, <-stopped)
		if v.Stats().CleanedBytes == 0 {
			t.Fatal("the cleaner did not run")
		}
		must(t, v.Close(t.Context()))
		wantWhole(t, c, want)
	})
}

func TestTheBandwidthLimitHoldsAndIsNoReasonToFail(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		c.Replace(0)
		const limit = 1000
		start := time.Now()
		report := run(t, c, Options{Indexes: []int{0}, MaxBandwidth: limit})
		if rate := float64(report.ReadBytes) / time.Since(start).Seconds(); rate > limit*1.001 || rate < limit*0.99 {
			t.Fatalf("read %.0f bytes in each simulated second", rate)
		}
	})
}

func TestAPlannedMoveCopiesFirstAndAdmitsLast(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		want, before := write(t, c, 0, 1<<20), slices.Clone(c.Shards)
		// This is in the tail, which no manifest lists in full.
		writer := openVolume(t, c.Connect(), volume.Options{})
		must(t, errors.Join(writer.Write(t.Context(), want[:64<<10], 0), writer.Flush(t.Context())))
		c.Replace(0)
		previous := c.Dial([]*testbed.Machine{before[0], nil, nil, nil, nil, nil}, nil)
		oldState := func() shardset.ShardState { return c.Dial(before, nil).Survey(t.Context()).Shards[0].State }
		wantRatio(t, run(t, c, Options{Indexes: []int{0}, Previous: previous, Progress: func(r Report) {
			if r.RebuiltBytes < r.TotalBytes && oldState() != shardset.Current {
				t.Errorf("the old shard is %v at %+v", oldState(), r)
			}
		}}), 0.25, 0.25)
		if oldState() != shardset.Retired {
			t.Fatalf("the old shard is %v", oldState())
		}
		wantWhole(t, c, want)
		if _, err := Run(t.Context(), c.Dial(before, nil), Options{Indexes: []int{0}}); err == nil || !strings.Contains(err.Error(), "another disk has replaced it") {
			t.Fatalf("repairing the old disk gave %v", err)
		}
	})
}

func TestARebuildGivesWayToTheUserAndAPlannedMoveDoesNot(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		outgoing := c.Shards[0]
		c.Replace(0)
		run(t, c, Options{Indexes: []int{0}, Previous: c.Dial([]*testbed.Machine{outgoing, nil, nil, nil, nil, nil}, nil)})
		if reads := outgoing.BackgroundReads.Load(); reads != 0 {
			t.Fatalf("a move made %d reads in the background", reads)
		}
		c.Replace(0)
		run(t, c, Options{Indexes: []int{0}})
		if c.Shards[1].BackgroundReads.Load() == 0 {
			t.Fatal("a rebuild made no read in the background")
		}
	})
}

// Two Jobs make the same move. The slower one's deletions arrive once the new shard is taking writes.
func TestASlowMoveDeletesNothingFromAShardThatNowCounts(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 64<<10)
		outgoing := []*testbed.Machine{c.Shards[0], nil, nil, nil, nil, nil}
		c.Replace(0)
		v, collects := openVolume(t, c.Connect(), volume.Options{}), 0
		// It must see a tail that the new shard will take, so it is held up between its look and its snapshot.
		slow := c.Dial(c.Shards, func(_ *testbed.Machine, method string) (fate testbed.Fate) {
			switch method {
			case "Join":
				fate.Back = 10 * time.Second
			case "Collect":
				collects++
				fate.There = 10 * time.Second
			}
			return fate
		})
		finished := make(chan error)
		go func() {
			_, err := Run(t.Context(), slow, Options{Indexes: []int{0}, Previous: c.Dial(outgoing, nil)})
			finished <- err
		}()
		time.Sleep(time.Second)
		run(t, c, Options{Indexes: []int{0}, Previous: c.Dial(outgoing, nil)})
		time.Sleep(14 * time.Second)
		want := bytes.Repeat([]byte{7}, 4096)
		must(t, errors.Join(v.Write(t.Context(), want, 0), v.Flush(t.Context()), <-finished))
		if collects == 0 {
			t.Fatal("the slow move deleted nothing at all")
		}
		wantWhole(t, c, want)
	})
}

func TestAnOutgoingShardHelpsToRebuildAnother(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		c.Stop(0)
		want, outgoing := write(t, c, 0, 1<<20), c.Shards[1]
		c.Start(0)
		c.Stop(2)
		c.Replace(1)
		run(t, c, Options{Indexes: []int{0, 1}, Previous: c.Dial([]*testbed.Machine{nil, outgoing, nil, nil, nil, nil}, nil)})
		c.Start(2)
		run(t, c, Options{Indexes: []int{2}})
		wantWhole(t, c, want)
	})
}

func TestAStaleAddressIsNoReasonToAcceptALoss(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		old := c.Shards[5]
		c.Replace(5)
		run(t, c, Options{Indexes: []int{5}})
		write(t, c, 0, 64<<10)
		c.Replace(0)
		c.Shards[1].Disk.Rot(segmentNames(c)[0], 1000)
		c.Shards[5] = old
		if _, err := Run(t.Context(), c.Connect(), Options{Indexes: []int{0}, Patience: time.Second}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestASlowDiskThatWasReplacedUnseenIsNoEvidenceOfALoss(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		g, _, err := c.Dial(slices.Clone(c.Shards), nil).Identify(t.Context(), logr.Discard())
		must(t, err)
		c.Replace(0)
		run(t, c, Options{Indexes: []int{0}})
		// A look leaves out a shard that has been slow, though a read may still ask it.
		g.Look(t.Context(), g.All()&^shardset.MaskOf(0), shardset.Brief)
		if g.Hopeless(shardset.MaskOf(0, 1, 2)) || !g.Hopeless(shardset.MaskOf(1, 2, 3)) {
			t.Fatal("only the disks that count can show a stripe to be lost")
		}
	})
}

func TestARepairThatCannotWorkChangesNothing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		c.Replace(0)
		c.Stop(1, 2)
		for want, indexes := range map[string][]int{"no shard to repair": nil, "there is no shard 6": {6}, "needs 4 shards and has 3": {0}} {
			_, err := Run(t.Context(), c.Connect(), Options{Indexes: indexes, Patience: time.Minute})
			if err == nil || !strings.Contains(err.Error(), want) || c.States()[0] != shardset.Blank {
				t.Errorf("got %v and %v, want %q", err, c.States(), want)
			}
		}
	})
}

func TestFilesThatAreLostOrUnreadableAreRebuilt(t *testing.T) {
	for name, harm := range map[string]func(m *testbed.Machine, file string, size int64){
		"deleted": func(m *testbed.Machine, file string, _ int64) { must(t, m.Disk.Mount().Remove(file)) },
		"cut short": func(m *testbed.Machine, file string, size int64) {
			opened, err := m.Disk.Mount().Update(file)
			must(t, errors.Join(err, opened.Truncate(size-1)))
		},
		"unreadable": func(m *testbed.Machine, file string, _ int64) {
			m.Disk.BreakInode(file, faultfs.InodeFault{Open: syscall.EIO, Unlink: syscall.EIO})
		},
		"bad first sector": func(m *testbed.Machine, file string, _ int64) { m.Disk.BreakSector(file, 0, faultfs.Unwritable) },
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				// All that is written is in the tail, which the manifest lists as empty.
				v, want := openVolume(t, c.Connect(), volume.Options{}), bytes.Repeat([]byte{7}, 16<<10)
				must(t, errors.Join(v.Write(t.Context(), want, 0), v.Flush(t.Context())))
				files, _ := c.Shards[0].SegmentBytes()
				for file, size := range files {
					harm(c.Shards[0], file, size)
				}
				c.Start(0)
				if state := c.States()[0]; state != shardset.Behind {
					t.Fatalf("the shard is %v", state)
				}
				run(t, c, Options{Indexes: []int{0}})
				must(t, v.Close(t.Context()))
				wantWhole(t, c, want)
			})
		})
	}
}

func TestBlocksBeyondAHiddenLengthStillHelp(t *testing.T) {
	for _, indexes := range [][]int{{0}, {0, 1, 2}} {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			want := write(t, c, 0, 1<<20)
			for i := range 3 {
				c.Shards[i].Disk.Rot(segmentNames(c)[0], 9)  // the mark
				c.Shards[i].Disk.Rot(segmentNames(c)[0], 30) // the first header
			}
			c.Start(0, 1, 2)
			run(t, c, Options{Indexes: indexes})
			run(t, c, Options{Indexes: []int{1, 2}})
			wantWhole(t, c, want)
		})
	}
}
