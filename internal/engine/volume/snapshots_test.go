package volume

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// takeSnapshot returns a copy of the model.
func takeSnapshot(t *testing.T, v *Volume, name string, model []byte) []byte {
	t.Helper()
	_, err := v.CreateSnapshot(t.Context(), name)
	must(t, err)
	return slices.Clone(model)
}

func imageOf(t *testing.T, v *Volume, name string) *Image {
	t.Helper()
	image, err := v.At(name)
	must(t, err)
	return image
}

func wantSnapshot(t *testing.T, v *Volume, name string, want []byte) {
	t.Helper()
	got := bytes.Repeat([]byte{0xff}, len(want))
	if must(t, imageOf(t, v, name).Read(t.Context(), got, 0)); !bytes.Equal(got, want) {
		t.Fatalf("the snapshot %s is wrong", name)
	}
}

func TestASnapshotHasWritesThatWereNotFlushed(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, 10000)
		must(t, v.Write(t.Context(), model, 0))
		takeSnapshot(t, v, "first", model)
		crash(v)
		wantSnapshot(t, openReader(t, c), "first", model)
	})
}

func TestSnapshotsCostOnlyWhatChanged(t *testing.T) {
	const capacity, changed = 16 << 20, 200
	for _, count := range []int{1, 100} {
		testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
			v, model := openWriter(t, c), noise(1, capacity)
			store(t, v, model, 0)
			must(t, v.Reclaim(t.Context()))
			before, first := storedBytes(c), slices.Clone(model)
			for i := range count {
				takeSnapshot(t, v, fmt.Sprint(i), nil)
				overwrite(t, v, model, changed/count)
			}
			must(t, v.Reclaim(t.Context()))
			if grown, limit := storedBytes(c)-before, int64(changed*pageSize*6/4*3/2); grown > limit {
				t.Errorf("%d snapshots took %d bytes, and the limit is %d", count, grown, limit)
			}
			if stats := v.Stats(); stats.LiveBytes != capacity || stats.SnapshotBytes > changed*pageSize || stats.SnapshotBytes < changed*pageSize*9/10 {
				t.Errorf("the figures are %+v", stats)
			}
			wantSnapshot(t, v, "0", first)
			wantContents(t, v, model, 0)
		})
	}
}

func TestTheCleanerMovesSnapshotsAlong(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model, kept := openWriter(t, c), noise(1, testCapacity), map[string][]byte{}
		store(t, v, model, 0)
		for i := range 12 {
			kept[fmt.Sprint(i)] = takeSnapshot(t, v, fmt.Sprint(i), model)
			if overwrite(t, v, model, 700); i >= 2 {
				must(t, v.DeleteSnapshot(t.Context(), fmt.Sprint(i-2)))
				delete(kept, fmt.Sprint(i-2))
			}
		}
		if v.Stats().CleanedBytes == 0 {
			t.Fatal("nothing was moved")
		}
		crash(v)
		v = openReader(t, c)
		for name, want := range kept {
			wantSnapshot(t, v, name, want)
		}
		wantContents(t, v, model, 0)
	})
}

func TestAVolumeThatSnapshotsHaveFilledWaitsUntilOneIsDeleted(t *testing.T) {
	for _, reopened := range []bool{false, true} {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			limitDisks(c, testScale.ShardBytes(testCapacity, 4, 20)+superblocks)
			v, model := openWith(t, c, Options{Patience: time.Minute}), noise(1, testCapacity)
			store(t, v, model, 0)
			kept := takeSnapshot(t, v, "full", model)
			// Every other page leaves no segment dead once the snapshot is gone.
			var err error
			for offset := 0; err == nil && offset < testCapacity; offset += 2 * pageSize {
				page := noise(byte(offset/pageSize), pageSize)
				if err = v.Write(t.Context(), page, int64(offset)); err == nil {
					copy(model[offset:], page)
				}
			}
			if wantError(t, err, ErrNoSpace); !strings.Contains(err.Error(), "delete snapshots") {
				t.Errorf("the error does not say what to do: %v", err)
			}
			// Trims free nothing now, and must not use up the room that the cleaner is going to need.
			for offset := 0; offset < testCapacity/2; offset += 2 * pageSize {
				if err := v.Trim(t.Context(), int64(offset), pageSize); err != nil {
					wantError(t, err, ErrNoSpace)
					break
				}
				clear(model[offset:][:pageSize])
				must(t, v.Flush(t.Context()))
			}
			if must(t, v.Flush(t.Context())); reopened {
				v = openWith(t, c, Options{Patience: time.Minute})
			}
			wantSnapshot(t, v, "full", kept)

			must(t, v.DeleteSnapshot(t.Context(), "full"))
			must(t, v.Reclaim(t.Context()))
			if stored, limit := storedBytes(c), int64(testCapacity*6/4*110/100); stored > limit || v.Stats().SnapshotBytes != 0 {
				t.Errorf("the shards hold %d bytes, and the limit is %d: %+v", stored, limit, v.Stats())
			}
			overwrite(t, v, model, 2000)
			wantContents(t, openReader(t, c), model, 0)
		})
	}
}

func TestWritesGoOnWhileALargeSnapshotIsFreed(t *testing.T) {
	const capacity = 16 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, capacity)
		store(t, v, model, 0)
		takeSnapshot(t, v, "large", nil)
		overwrite(t, v, model, capacity/pageSize)
		must(t, v.DeleteSnapshot(t.Context(), "large"))
		crash(v)
		v = openWriter(t, c)
		if overwrite(t, v, model, 1); v.Stats().CleanedBytes > capacity/16 {
			t.Errorf("a write waited for the cleaner: %+v", v.Stats())
		}
		time.Sleep(time.Minute)
		if _, held := c.Shards[0].SegmentBytes(); held > testScale.ShardBytes(capacity, 4, 20) {
			t.Errorf("a shard still holds %d bytes", held)
		}
	})
}

func TestARevertKeepsEverySnapshot(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, testCapacity)
		store(t, v, model, 0)
		older := takeSnapshot(t, v, "older", model)
		must(t, v.Grow(t.Context(), 2*testCapacity))
		model = append(model, make([]byte, testCapacity)...)
		overwrite(t, v, model, 100)
		newer := takeSnapshot(t, v, "newer", model)
		overwrite(t, v, model, 100)
		logged := v.Stats().LoggedBytes

		must(t, v.Revert(t.Context(), "older"))
		wantContents(t, v, append(slices.Clone(older), make([]byte, testCapacity)...), 0)
		wantSnapshot(t, v, "newer", newer)
		must(t, v.Revert(t.Context(), "newer"))
		if v.Stats().LoggedBytes != logged {
			t.Error("a revert copied data")
		}
		crash(v)
		v = openWriter(t, c)
		wantContents(t, v, newer, 0)
		wantSnapshot(t, v, "older", older)
		wantError(t, imageOf(t, v, "older").Read(t.Context(), make([]byte, 1), testCapacity), ErrOutOfRange)
	})
}

func TestAnImageTellsWhatChanged(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, 8*pageSize), 0)
		takeSnapshot(t, v, "base", nil)
		store(t, v, noise(2, 1), 20*pageSize)
		takeSnapshot(t, v, "between", nil)
		must(t, v.Trim(t.Context(), 2*pageSize, pageSize))
		takeSnapshot(t, v, "next", nil)
		must(t, v.DeleteSnapshot(t.Context(), "between"))
		base, next := imageOf(t, v, "base"), imageOf(t, v, "next")
		changed, err := next.ChangedSince(t.Context(), base.ID, 0, testCapacity)
		if want := []Range{{Offset: 2 * pageSize, Length: pageSize}, {Offset: 20 * pageSize, Length: pageSize}}; err != nil || !slices.Equal(changed, want) {
			t.Errorf("%v changed, want %v: %v", changed, want, err)
		}

		must(t, v.DeleteSnapshot(t.Context(), "base"))
		takeSnapshot(t, v, "base", nil)
		_, err = next.ChangedSince(t.Context(), base.ID, 0, testCapacity)
		wantError(t, err, ErrNoSnapshot)
		_, err = base.Allocated(t.Context(), 0, testCapacity)
		wantError(t, err, ErrNoSnapshot)
		wantError(t, base.Read(t.Context(), make([]byte, 1), 0), ErrNoSnapshot)
	})
}

func TestAReaderOfADeletedSnapshotGetsAnError(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, testCapacity), 0)
		takeSnapshot(t, v, "doomed", nil)
		image := imageOf(t, openReader(t, c), "doomed")
		store(t, v, noise(2, testCapacity), 0)
		must(t, v.DeleteSnapshot(t.Context(), "doomed"))
		must(t, v.Reclaim(t.Context()))
		wantError(t, image.Read(t.Context(), make([]byte, testCapacity), 0), ErrNoSnapshot)
	})
}

func TestOnlyTheFirstSnapshotNeedsEveryShard(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, pageSize)
		c.Stop(5)
		if _, err := v.CreateSnapshot(t.Context(), "first"); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		store(t, v, model, 0)
		c.Start(5)
		time.Sleep(time.Minute)
		takeSnapshot(t, v, "first", nil)
		c.Stop(5)
		takeSnapshot(t, v, "second", nil)
		wantSnapshot(t, v, "second", model)
	})
}

func TestARefusalLeavesTheVolumeWorking(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, testCapacity)
		_, err := v.CreateSnapshot(t.Context(), "../x")
		wantError(t, err, lineage.ErrBadName)
		wantError(t, v.DeleteSnapshot(t.Context(), "none"), ErrNoSnapshot)
		wantError(t, v.Revert(t.Context(), "none"), ErrNoSnapshot)
		if !v.reader.source.manifest().Tree.IsZero() {
			t.Fatal("the format changed")
		}
		store(t, v, model, 0)
		for i := range lineage.MaxSnapshots {
			takeSnapshot(t, v, fmt.Sprintf("%0*d", lineage.MaxNameLength, i), nil)
			overwrite(t, v, model, 1)
		}
		_, err = v.CreateSnapshot(t.Context(), "more")
		wantError(t, err, lineage.ErrLimit)
		overwrite(t, v, model, 1)
		reader := openReader(t, c)
		wantContents(t, reader, model, 0)
		wantError(t, reader.DeleteSnapshot(t.Context(), "more"), ErrReadOnly)
	})
}

func TestARevertToABlankSnapshotLetsTheVolumeHaveAFileSystem(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		takeSnapshot(t, v, "blank", nil)
		must(t, v.MarkHoldsData(t.Context()))
		takeSnapshot(t, v, "used", nil)
		for _, name := range []string{"blank", "used"} {
			if must(t, v.Revert(t.Context(), name)); openReader(t, c).HoldsData() != (name == "used") {
				t.Errorf("HoldsData is wrong after a revert to %s", name)
			}
		}
	})
}

func TestAWriterWithAMaxGenerationFencesNoLaterAttachment(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crash(openWith(t, c, Options{MaxGeneration: new(uint32(0))}))
		mounted := openWith(t, c, Options{Generation: 1})
		_, err := Open(t.Context(), c.Connect(), Options{MaxGeneration: new(uint32(0))})
		wantError(t, err, ErrFenced)
		store(t, mounted, noise(1, pageSize), 0)
		crash(mounted)
		store(t, openWith(t, c, Options{MaxGeneration: new(uint32(1))}), noise(2, pageSize), 0)
	})
}

func TestADeletionWaitsForASnapshotThatWasGivenUpHalfWay(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		takeSnapshot(t, v, "first", nil)
		c.Drop("Commit", 0, 1)
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := v.CreateSnapshot(impatient, "late")
		wantError(t, err, context.DeadlineExceeded)
		deleted := make(chan error, 1)
		go func() { deleted <- v.DeleteSnapshot(t.Context(), "late") }()
		time.Sleep(time.Second)
		c.Drop("Commit")
		must(t, <-deleted)
		_, err = v.At("late")
		wantError(t, err, ErrNoSnapshot)
	})
}
