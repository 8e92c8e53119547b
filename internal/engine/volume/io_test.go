package volume

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

func TestAnyOffsetAndLength(t *testing.T) {
	for _, code := range [][3]int{{6, 4, 2}, {2, 1, 1}, {14, 10, 2}} {
		t.Run(fmt.Sprint(code), func(t *testing.T) {
			options := shardset.FormatOptions{K: code[1], T: code[2], Capacity: 1 << 20}
			testbed.Run(t, code[0], options, func(t *testing.T, c *testbed.Cluster) {
				v, model, random := openWriter(t, c), make([]byte, options.Capacity), rand.New(rand.NewPCG(1, 2))
				for step := range 600 {
					length := random.IntN(1 << random.IntN(18))
					offset := random.IntN(len(model) - length + 1)
					switch span := model[offset : offset+length]; random.IntN(8) {
					case 0, 1, 2:
						copy(span, noise(byte(step), length))
						must(t, v.Write(t.Context(), span, int64(offset)))
					case 3:
						clear(span)
						must(t, v.Trim(t.Context(), int64(offset), int64(length)))
					case 4:
						must(t, v.Flush(t.Context()))
					default:
						wantContents(t, v, span, int64(offset))
					}
					if step%150 == 149 {
						must(t, v.Close(t.Context()))
						v = openWriter(t, c)
						wantContents(t, v, model, 0)
					}
				}
			})
		})
	}
}

func TestConcurrentWritesToOnePageAllLand(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		for round := range byte(8) {
			var writers sync.WaitGroup
			want := noise(round, pageSize)
			for offset := 0; offset < pageSize; offset += 64 {
				writers.Go(func() {
					time.Sleep(time.Duration(offset) * time.Microsecond / 4)
					if err := errors.Join(v.Write(t.Context(), want[offset:offset+64], int64(offset)), v.Flush(t.Context())); err != nil {
						t.Error(err)
					}
				})
			}
			writers.Wait()
			wantContents(t, v, want, 0)
		}
	})
}

func TestReadsWithEverySetOfShardsMissing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, 300<<10)
		store(t, v, want[:200<<10], 0)
		checkpoint(t, v)
		for offset := 200 << 10; offset < len(want); offset += 20 << 10 {
			store(t, v, want[offset:offset+20<<10], int64(offset))
		}
		crash(v)
		for a := range 6 {
			for b := a; b < 6; b++ {
				c.Stop(a, b)
				reader := openReader(t, c)
				wantContents(t, reader, want, 0)
				for offset := 1000; offset < len(want)-5000; offset += 23456 {
					wantContents(t, reader, want[offset:offset+5000], int64(offset))
				}
				crash(reader)
				c.Start(a, b)
			}
		}
	})
}

func TestAHealthyReadAsksOneShard(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want, reads := openWriter(t, c), noise(1, 64<<10), 0
		store(t, v, want, 0)
		c.SetRoute(func(_ *testbed.Machine, method string) testbed.Fate {
			if method == "Read" {
				reads++
			}
			return testbed.Fate{}
		})
		wantContents(t, v, want[5*pageSize:6*pageSize], 5*pageSize)
		wantContents(t, v, zeroPage, 1<<20)
		if reads != 1 {
			t.Fatalf("a page and a hole took %d requests", reads)
		}
	})
}

func TestBadRequestsChangeNothing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, ctx := openWriter(t, c), t.Context()
		for _, offset := range []int64{-1, testCapacity - 1, testCapacity, math.MaxInt64} {
			wantError(t, v.Write(ctx, []byte{1, 1}, offset), ErrOutOfRange)
			wantError(t, v.Read(ctx, []byte{1, 1}, offset), ErrOutOfRange)
			wantError(t, v.Trim(ctx, offset, 2), ErrOutOfRange)
		}
		wantError(t, v.Trim(ctx, 1, math.MaxInt64), ErrOutOfRange)
		wantError(t, openReader(t, c).Write(ctx, []byte{1}, 0), ErrReadOnly)
		wantContents(t, v, make([]byte, testCapacity), 0)
		must(t, v.Close(ctx))
		wantError(t, v.Write(ctx, []byte{1}, 0), ErrClosed)
		wantError(t, v.Flush(ctx), ErrClosed)
	})
}

func TestAllocatedCoversWhatIsWritten(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, noise(1, 3*pageSize), pageSize)
		must(t, v.Trim(t.Context(), 2*pageSize, pageSize))
		must(t, v.Flush(t.Context()))
		must(t, v.Write(t.Context(), []byte{1}, 4*pageSize))
		want := []Range{{Offset: pageSize + 1, Length: pageSize - 1}, {Offset: 3 * pageSize, Length: 2 * pageSize}}
		if got := v.Allocated(pageSize+1, math.MaxInt64); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestGrowingWhileInUse(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, 4*testCapacity)
		_, wait := inBackground(func() error { return v.Write(t.Context(), want[:testCapacity], 0) })
		must(t, v.Grow(t.Context(), int64(len(want))))
		must(t, wait())
		store(t, v, want[testCapacity:], testCapacity)
		for _, refused := range []int64{testCapacity, shardset.MaxCapacity + 1} {
			if v.Grow(t.Context(), refused) == nil {
				t.Fatalf("a capacity of %d was taken", refused)
			}
		}
		crash(v)
		wantContents(t, openReader(t, c), want, 0)
	})
}

func TestHoldsDataIsRemembered(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		store(t, v, []byte{1}, 0)
		if v = openWriter(t, c); v.HoldsData() {
			t.Fatal("a write alone set the mark")
		}
		must(t, v.MarkHoldsData(t.Context()))
		crash(v)
		if !openWriter(t, c).HoldsData() {
			t.Fatal("the mark is gone")
		}
	})
}

func TestTheLargestVolume(t *testing.T) {
	options := shardset.FormatOptions{K: 4, T: 2, Capacity: shardset.MaxCapacity}
	testbed.Run(t, 6, options, func(t *testing.T, c *testbed.Cluster) {
		v, last := openWriter(t, c), bytes.Repeat([]byte{7}, 5000)
		must(t, v.Trim(t.Context(), 0, options.Capacity))
		store(t, v, last, options.Capacity-5000)
		checkpoint(t, v)
		v = openWriter(t, c)
		wantContents(t, v, last, options.Capacity-5000)
		if memory, stored := v.writer.log.catalog.Memory(), storedBytes(c); memory > 64<<10 || stored > 64<<10 {
			t.Fatalf("two pages take %d bytes of memory and %d of disk", memory, stored)
		}
	})
}
