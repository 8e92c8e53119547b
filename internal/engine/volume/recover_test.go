package volume

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// wantSalvage checks that everything is either right or listed as lost, and returns the list.
func wantSalvage(t *testing.T, v *Volume, model []byte) []Range {
	t.Helper()
	got, want := make([]byte, len(model)), slices.Clone(model)
	lost, err := v.ReadSalvage(t.Context(), got, 0)
	must(t, err)
	for _, r := range lost {
		clear(want[r.Offset:][:r.Length])
	}
	if !bytes.Equal(got, want) {
		t.Fatal("a salvage gave wrong bytes")
	}
	return lost
}

func total(ranges []Range) (size int64) {
	for _, r := range ranges {
		size += r.Length
	}
	return size
}

func TestLosingMoreThanThePromisesAllow(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, testCapacity)
		store(t, v, model, 0)
		overwrite(t, v, model, 256)
		clear(model[:256<<10])
		must(t, v.Trim(t.Context(), 0, 256<<10))
		must(t, v.Flush(t.Context()))
		time.Sleep(time.Minute)
		must(t, v.checkpoint(whole))
		overwrite(t, v, model[:512<<10], 16)
		crash(v)
		// Shard 0 has the start of every payload, and so the checkpoint.
		c.Replace(0, 4, 5)

		for _, options := range []Options{{Patience: time.Second}, {Patience: time.Second, ReadOnly: true}} {
			if _, err := Open(t.Context(), c.Connect(), options); !shardset.IsUnavailable(err) {
				t.Fatalf("%+v gave %v", options, err)
			}
		}
		salvager := openWith(t, c, Options{ReadOnly: true, AcceptLoss: true})
		if lost := total(wantSalvage(t, salvager, model)); lost < testCapacity/5 || lost > testCapacity/4 || !salvager.Stats().Uncertain {
			t.Fatalf("one data shard of four cost %d of %d bytes: %+v", lost, testCapacity, salvager.Stats())
		}
		if states := c.States(); states[0] != shardset.Blank {
			t.Fatalf("a read-only salvage left the shards %v", states)
		}

		loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale})
		must(t, err)
		mend(t, c, 0, 4, 5)
		c.Stop(1, 2)
		if lost := wantSalvage(t, openReader(t, c), model); !slices.Equal(lost, loss.Ranges) || total(lost) > testCapacity/3 {
			t.Fatalf("recovery listed %d bytes as lost, and a read lists %d", total(loss.Ranges), total(lost))
		}
		c.Start(1, 2)

		v, first := openWriter(t, c), loss.Ranges[0]
		wantError(t, v.Read(t.Context(), []byte{0}, first.Offset), ErrLost)
		wantError(t, v.Write(t.Context(), []byte{1}, first.Offset), ErrLost)
		store(t, v, model, 0)
		wantContents(t, v, model, 0)
	})
}

func TestRecoveryOfAWholeVolumeLosesNothing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		model := noise(1, 1<<20)
		store(t, openWriter(t, c), model, 0)
		c.Replace(0, 1)
		if loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale}); err != nil || loss.Uncertain || len(loss.Ranges) > 0 {
			t.Fatalf("got %+v, %v", loss, err)
		}
		wantContents(t, openWriter(t, c), model, 0)
	})
}

func TestTheCleanerKeepsWhatItCannotRead(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, 64<<10)
		store(t, v, model, 0)
		files, _ := c.Shards[0].SegmentBytes()
		for name := range files {
			for _, m := range c.Shards[:3] {
				m.Disk.Rot(name, 1000)
			}
		}
		clear(model[2*pageSize:])
		must(t, v.Trim(t.Context(), 2*pageSize, int64(len(model))))
		time.Sleep(time.Hour)
		for name := range files {
			if _, ok := c.Shards[3].Disk.Files()[name]; !ok {
				t.Fatal("the segment was deleted")
			}
		}
		if lost := wantSalvage(t, v, model); !slices.Equal(lost, []Range{{0, pageSize}}) {
			t.Fatalf("%v is lost", lost)
		}
	})
}
