package volume

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// Now and then a shard's answer to an append is lost. The disks have the stated size, and the snapshot is full.
func TestAFullCopyFinishesThoughAppendsFail(t *testing.T) {
	const capacity, spare, piece = 128 << 20, shardset.MinSparePercent, 1 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity, SparePercent: spare}, func(t *testing.T, c *testbed.Cluster) {
		limitDisks(c, testScale.ShardBytes(capacity, 4, spare)+superblocks)
		var appends, failures atomic.Int64
		route := func(to *testbed.Machine, method string) testbed.Fate {
			if method != "Append" {
				return testbed.Fate{}
			}
			fails := to == c.Shards[failures.Load()%2] && appends.Add(1)%5 == 0
			if fails {
				failures.Add(1)
			}
			return testbed.Fate{There: 100 * time.Millisecond, Unanswered: fails, Reset: fails}
		}
		v, data := openRouted(t, c, route, Options{CopyOf: 7, MapLimit: 4 << 10, Patience: time.Minute}), noise(1, piece)
		must(t, v.BeginCopy(t.Context()))
		for offset := int64(0); offset < capacity; offset += piece {
			_, err := v.WriteCopy(t.Context(), data, offset)
			must(t, err)
			must(t, v.NoteCopied(t.Context(), offset+piece))
		}
		must(t, v.FinishCopy(t.Context(), true))
	})
}

func TestCopiesThroughFaults(t *testing.T) {
	var crashes, recoveries, forgot, lostRanges atomic.Int64
	withSeeds(t, func(t *testing.T, seed uint64) {
		testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 17 << 30}, func(t *testing.T, c *testbed.Cluster) {
			model, random := sparse{}, rand.New(rand.NewPCG(seed, 1))
			for range 500 {
				page := (960+random.Int64N(120))*columnPages - 10 + random.Int64N(20)
				for i := range 1 + random.Int64N(3) {
					model[page+i] = byte(1 + random.IntN(255))
				}
			}
			var (
				pages = slices.Sorted(maps.Keys(model))
				limit = []int64{1, 600, 4 << 10, 34 << 10}[random.IntN(4)]
				mu    sync.Mutex
				fates = rand.New(rand.NewPCG(seed, 2))
			)
			// An attempt dies at a random request, which may arrive or not.
			attempt := func() (err error) {
				var (
					left    = 60 + random.IntN(900)
					failing = false
				)
				route := func(_ *testbed.Machine, method string) testbed.Fate {
					mu.Lock()
					defer mu.Unlock()
					if left--; left < 0 {
						return testbed.Fate{Lost: true, Reset: true}
					}
					fails := failing && (method == "Append" || method == "Commit") && fates.IntN(150) == 0
					return testbed.Fate{There: time.Duration(fates.IntN(30)) * time.Millisecond, Unanswered: fails, Reset: fails}
				}
				v, err := Open(t.Context(), c.Dial(c.Shards, route), Options{CopyOf: 7, MapLimit: limit, Patience: 20 * time.Second, Scale: testScale})
				if err != nil {
					mu.Lock()
					defer mu.Unlock()
					if left < 0 {
						return fmt.Errorf("%w: %w", errCut, err)
					}
					return err
				}
				defer func() {
					if v.writer.log.catalog.Window().Offset > 0 {
						forgot.Add(1)
					}
					crash(v)
					mu.Lock()
					defer mu.Unlock()
					if err != nil && left < 0 {
						err = fmt.Errorf("%w: %w", errCut, err)
					}
				}()
				if err := v.BeginCopy(t.Context()); err != nil {
					return err
				}
				mu.Lock()
				left, failing = 30+random.IntN(700), true
				mu.Unlock()
				next, _ := slices.BinarySearch(pages, v.Origin().Copied/pageSize)
				for _, page := range pages[max(0, next-3):] {
					if (page+1)*pageSize > v.Capacity() || page > 1070*columnPages && v.Capacity() < wide.Capacity {
						if err := v.Grow(t.Context(), wide.Capacity); err != nil {
							return err
						}
					}
					if _, err := v.WriteCopy(t.Context(), model.bytes(page, 1), page*pageSize); err != nil {
						return err
					}
					switch chance := random.IntN(200); {
					case chance < 8:
						err = v.NoteCopied(t.Context(), (page+1)*pageSize)
					case chance < 12:
						err = v.Flush(t.Context())
					case chance == 12:
						time.Sleep(7 * time.Second)
					}
					if err != nil {
						return err
					}
				}
				return v.FinishCopy(t.Context(), true)
			}
			recovered := 0
			for try := 0; ; try++ {
				err := attempt()
				if err == nil {
					break
				}
				if crashes.Add(1); !isCut(err) || try > 300 {
					t.Fatalf("attempt %d with the limit %d: %v", try, limit, err)
				}
				c.Drain()
				if random.IntN(4) == 0 {
					c.Stop(0, 1, 2, 3, 4, 5)
					c.Start(0, 1, 2, 3, 4, 5)
				}
				if try > 2 && recovered < 1 && random.IntN(8) == 0 {
					recovered++
					recoveries.Add(1)
					if random.IntN(2) == 0 {
						c.Replace(random.Perm(6)[:3]...)
					}
					loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale, Patience: time.Minute})
					must(t, err)
					lostRanges.Add(int64(len(loss.Ranges)))
				}
			}
			for range 2 {
				v := openWriter(t, c)
				must(t, v.Reclaim(t.Context()))
				if got := v.Allocated(0, v.Capacity()); !slices.Equal(got, model.ranges()) {
					t.Fatalf("the copy has %d ranges, want %d", len(got), len(model.ranges()))
				}
				for _, page := range pages {
					wantContents(t, v, model.bytes(page, 1), page*pageSize)
				}
				crash(v)
			}
		})
	})
	t.Logf("%d crashes, %d runs forgot, %d recoveries with %d lost ranges", crashes.Load(), forgot.Load(), recoveries.Load(), lostRanges.Load())
}

var errCut = errors.New("the run was cut off")

func isCut(err error) bool { return errors.Is(err, errCut) }
