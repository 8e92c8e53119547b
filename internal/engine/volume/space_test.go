package volume

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// overwrite writes random pages of the model, and of the volume.
func overwrite(t *testing.T, v *Volume, model []byte, pages int) {
	t.Helper()
	random := rand.New(rand.NewPCG(uint64(pages), uint64(v.Stats().WrittenBytes)))
	for range pages {
		page := model[random.IntN(len(model)/pageSize)*pageSize:]
		page[random.IntN(pageSize)]++
		must(t, v.Write(t.Context(), page[:pageSize], int64(len(model)-len(page))))
	}
	must(t, v.Flush(t.Context()))
}

func TestAFullVolumeIsOverwrittenForEver(t *testing.T) {
	const capacity = 16 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, capacity)
		store(t, v, model, 0)
		overwrite(t, v, model, capacity/pageSize)
		before := v.Stats()
		overwrite(t, v, model, capacity/pageSize)
		after := v.Stats()
		amplification := float64(after.LoggedBytes-before.LoggedBytes) / float64(after.WrittenBytes-before.WrittenBytes)
		if t.Logf("write amplification: %.2f", amplification); amplification > 4 {
			t.Fail()
		}
		if peak, limit := c.Shards[0].Disk.Peak(), testScale.ShardBytes(capacity, 4, 20)+superblocks; peak > limit {
			t.Errorf("a shard held %d bytes, and the limit is %d", peak, limit)
		}
		crash(v)
		wantContents(t, openReader(t, c), model, 0)
	})
}

func TestAnIdleVolumeShrinks(t *testing.T) {
	for name, test := range map[string]struct {
		age  func(*testing.T, *Volume, []byte)
		live int64
	}{
		"overwritten": {func(t *testing.T, v *Volume, model []byte) { overwrite(t, v, model, 1000) }, testCapacity},
		"synced page by page": {func(t *testing.T, v *Volume, model []byte) {
			for range 600 {
				overwrite(t, v, model, 1)
			}
		}, testCapacity},
		"half trimmed": {func(t *testing.T, v *Volume, model []byte) {
			for offset := 0; offset < len(model); offset += 2 * pageSize {
				clear(model[offset : offset+pageSize])
				must(t, v.Trim(t.Context(), int64(offset), pageSize))
			}
		}, testCapacity / 2},
		"all trimmed": {func(t *testing.T, v *Volume, model []byte) {
			clear(model)
			must(t, v.Trim(t.Context(), 0, testCapacity))
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				v, model := openWriter(t, c), noise(1, testCapacity)
				store(t, v, model, 0)
				test.age(t, v, model)
				time.Sleep(time.Minute)
				const emptyCheckpoint = 6 * 512
				if stored, limit := storedBytes(c), test.live*6/4*110/100+emptyCheckpoint; stored > limit {
					t.Errorf("the shards hold %d bytes, and the limit is %d", stored, limit)
				}
				settled := v.Stats()
				if time.Sleep(10 * time.Minute); v.Stats() != settled {
					t.Errorf("the cleaner never rests: %+v became %+v", settled, v.Stats())
				}
				wantContents(t, openWriter(t, c), model, 0)
			})
		})
	}
}

func TestADegradedVolumeIsNotCleanedWithoutNeed(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, 1<<20), 0)
		c.Stop(5)
		must(t, v.Trim(t.Context(), 0, 1<<20))
		time.Sleep(time.Minute)
		if _, held := c.Shards[0].SegmentBytes(); held < 1<<20/4 {
			t.Fatalf("only %d bytes are left while degraded", held)
		}
		c.Start(5)
		if time.Sleep(time.Minute); storedBytes(c) > 6*512 {
			t.Fatalf("%d bytes are left with all shards back", storedBytes(c))
		}
	})
}

func TestTrimFreesDisksThatAreTooSmall(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		for _, m := range c.Shards {
			m.Disk.SetLimit(testCapacity / 4)
		}
		v, want := openWith(t, c, Options{Patience: time.Minute}), noise(1, testCapacity)
		wantError(t, v.Write(t.Context(), want, 0), ErrNoSpace)
		must(t, v.Flush(t.Context()))
		wantContents(t, v, want[:testCapacity/2], 0)
		must(t, v.Trim(t.Context(), 0, testCapacity/2))
		store(t, v, want[testCapacity/2:], testCapacity/2)
		wantContents(t, v, want[testCapacity/2:], testCapacity/2)
	})
}

func TestTheReplayIsBoundedAtAnyAge(t *testing.T) {
	const limit = 256
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		model := make([]byte, 64<<10)
		for _, flushes := range append([]int{3 * int(limit)}, slices.Repeat([]int{3}, 100)...) {
			v := openWriter(t, c)
			if replayed := v.Stats().ReplayStripes; replayed > limit {
				t.Fatalf("opening replayed %d stripes, and the limit is %d", replayed, limit)
			}
			for range flushes {
				overwrite(t, v, model, 1)
			}
			crash(v)
		}
		wantContents(t, openReader(t, c), model, 0)
	})
}

func TestAReaderFollowsTheCleaner(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, testCapacity)
		store(t, v, model, 0)
		reader := openReader(t, c)
		overwrite(t, v, model, 2000)
		time.Sleep(time.Minute)
		wantContents(t, reader, model, 0)
	})
}
