package volume

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

var windowSeeds = flag.Int("window-seeds", 2, "how many seeds the tests of a partial map run")

func withSeeds(t *testing.T, run func(*testing.T, uint64)) {
	for seed := range *windowSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { run(t, uint64(seed)) })
	}
}

func openRouted(t *testing.T, c *testbed.Cluster, route testbed.Route, options Options) *Volume {
	t.Helper()
	options.Scale = testScale
	v, err := Open(t.Context(), c.Dial(c.Shards, route), options)
	must(t, err)
	t.Cleanup(func() { crash(v) })
	return v
}

// The reader's network breaks at each request in turn, while it catches up with a pass of the cleaner.
func TestAReadGivesUpAfterACatchUpThatWasCutShort(t *testing.T) {
	for _, limit := range []int64{0, 1 << 20} {
		t.Run(fmt.Sprint("limit=", limit), func(t *testing.T) {
			for cut, whole := int64(0), false; !whole && !t.Failed(); cut++ {
				testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 64 << 20}, func(t *testing.T, c *testbed.Cluster) {
					const pages, spinning = 80, 20000
					v, want := openWriter(t, c), noise(1, pages*pageSize)
					store(t, v, want, 0)
					_, err := v.CreateSnapshot(t.Context(), "s")
					must(t, err)
					checkpoint(t, v)

					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					var armed atomic.Bool
					var requests atomic.Int64
					route := func(*testbed.Machine, string) testbed.Fate {
						if !armed.Load() {
							return testbed.Fate{}
						}
						n := requests.Add(1)
						if n > spinning {
							cancel()
						}
						return testbed.Fate{Lost: n > cut, Reset: n > cut}
					}
					image := imageOf(t, openRouted(t, c, route, Options{ReadOnly: true, Patience: 5 * time.Second, MapLimit: limit}), "s")

					_, reflected, _ := byRole(v.writer.log.catalog.Listing())
					var victims []uint64
					for _, s := range reflected {
						victims = append(victims, s.ID.Number)
					}
					must(t, newMaintainer(v.writer.log).carryOut(ledger.Step{Action: ledger.Clean, Victims: victims}))

					armed.Store(true)
					got, start := make([]byte, pageSize), time.Now()
					err = image.Read(ctx, got, 0)
					if whole = err == nil && requests.Load() <= cut; err == nil && !bytes.Equal(got, want[:pageSize]) {
						t.Error("wrong bytes")
					}
					if requests.Load() > spinning {
						t.Errorf("cut after %d requests: the read made %d more in %v with a patience of 5s, until it was cancelled: %v",
							cut, requests.Load()-cut, time.Since(start), err)
					}
				})
			}
		})
	}
}

// The network breaks at each request in turn, and is then whole again. The writer goes on, and drops the reader's tail.
func TestAReadGoesOnAfterACatchUpThatWasCutShort(t *testing.T) {
	for _, limit := range []int64{0, 1 << 20} {
		t.Run(fmt.Sprint("limit=", limit), func(t *testing.T) {
			for cut, whole := int64(1), false; !whole && !t.Failed(); cut++ {
				testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 64 << 20}, func(t *testing.T, c *testbed.Cluster) {
					const pages, spinning = 80, 20000
					v, want := openWriter(t, c), noise(1, pages*pageSize)
					store(t, v, want, 0)
					_, err := v.CreateSnapshot(t.Context(), "s")
					must(t, err)
					moveAll := func() {
						_, reflected, _ := byRole(v.writer.log.catalog.Listing())
						var victims []uint64
						for _, s := range reflected {
							victims = append(victims, s.ID.Number)
						}
						must(t, newMaintainer(v.writer.log).carryOut(ledger.Step{Action: ledger.Clean, Victims: victims}))
					}
					checkpoint(t, v)
					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					var broken atomic.Bool
					var requests atomic.Int64
					route := func(*testbed.Machine, string) testbed.Fate {
						n := requests.Add(1)
						if n > spinning {
							cancel()
						}
						lost := broken.Load() && n > cut
						return testbed.Fate{Lost: lost, Reset: lost}
					}
					image := imageOf(t, openRouted(t, c, route, Options{ReadOnly: true, MapLimit: limit}), "s")
					moveAll()
					requests.Store(0)
					broken.Store(true)
					got := make([]byte, pageSize)
					impatient, stop := context.WithTimeout(ctx, 2*time.Second)
					defer stop()
					whole = image.Read(impatient, got, 0) == nil
					broken.Store(false)
					checkpoint(t, v)
					moveAll()
					time.Sleep(5 * time.Second)
					requests.Store(0)
					if err := image.Read(ctx, got, 0); err != nil || !bytes.Equal(got, want[:pageSize]) {
						t.Errorf("cut after %d requests: with all shards well, the next read made %d requests: %v", cut, requests.Load(), err)
					}
				})
			}
		})
	}
}

func TestCloseEndsAReadThatWaitsForAWindow(t *testing.T) {
	for _, limit := range []int64{0, smallMapLimit} {
		t.Run(fmt.Sprint("limit=", limit), func(t *testing.T) {
			testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
				const far = 2000 * columnPages * pageSize
				v := openWriter(t, c)
				store(t, v, noise(1, pageSize), far)
				crash(v)
				r := openWith(t, c, Options{ReadOnly: true, MapLimit: limit})
				c.Stop(0, 1, 2, 3, 4, 5)
				ctx, cancel := context.WithCancel(t.Context())
				finished, wait := inBackground(func() error { return r.Read(ctx, make([]byte, pageSize), far) })
				time.Sleep(10 * time.Second)
				crash(r)
				if time.Sleep(10 * time.Minute); !finished() {
					t.Error("the read still waits ten minutes after Close")
				}
				cancel()
				t.Log(wait())
			})
		})
	}
}

func TestPagersBesideALiveWriter(t *testing.T) {
	var reads, queries, gone, moved atomic.Int64
	withSeeds(t, func(t *testing.T, seed uint64) {
		testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
			random := rand.New(rand.NewPCG(seed, 0))
			v, model := openWriter(t, c), sparse{}
			type kept struct {
				Snapshot
				model   sparse
				deleted *atomic.Bool
			}
			var (
				snapshots []kept
				readers   sync.WaitGroup
				names     int
			)
			ctx, cancel := context.WithCancel(t.Context())
			defer readers.Wait()
			defer cancel()
			take := func() {
				names++
				s, err := v.CreateSnapshot(t.Context(), fmt.Sprint("s", names))
				must(t, err)
				snapshots = append(snapshots, kept{s, maps.Clone(model), new(atomic.Bool)})
			}
			startReaders := func() {
				var mu sync.Mutex
				delays := rand.New(rand.NewPCG(seed, random.Uint64()))
				flaky := random.IntN(2) == 0
				route := func(*testbed.Machine, string) testbed.Fate {
					mu.Lock()
					defer mu.Unlock()
					lost := flaky && delays.IntN(40) == 0
					return testbed.Fate{There: time.Duration(delays.IntN(4000)) * time.Microsecond, Lost: lost, Reset: lost}
				}
				limit := []int64{1, smallMapLimit, 36 << 10, 1 << 20}[random.IntN(4)]
				r := openRouted(t, c, route, Options{ReadOnly: true, MapLimit: limit})
				for range 3 {
					s, base := snapshots[random.IntN(len(snapshots))], snapshots[random.IntN(len(snapshots))]
					image, own := imageOf(t, r, s.Name), rand.New(rand.NewPCG(seed, random.Uint64()))
					readers.Go(func() {
						for ctx.Err() == nil {
							time.Sleep(time.Duration(own.IntN(1500)) * time.Millisecond)
							page, count := scatteredPage(own), 1+own.Int64N(30)
							got := bytes.Repeat([]byte{0xff}, int(count*pageSize))
							bounded, stop := context.WithTimeout(ctx, 5*time.Minute)
							err := image.Read(bounded, got, page*pageSize)
							if err == nil && !bytes.Equal(got, s.model.bytes(page, count)) {
								t.Errorf("%s is wrong at page %d", s.Name, page)
							}
							var mapped, changed []Range
							if err == nil && own.IntN(3) == 0 {
								if mapped, err = image.Allocated(bounded, page*pageSize, count*pageSize); err == nil {
									changed, err = image.ChangedSince(bounded, base.ID, page*pageSize, count*pageSize)
								}
								for p := page; p < page+count && err == nil; p++ {
									has := Range{Offset: p * pageSize, Length: pageSize}.Overlaps
									if slices.ContainsFunc(mapped, has) != (s.model[p] != 0) || s.model[p] != base.model[p] && !slices.ContainsFunc(changed, has) {
										t.Errorf("%s has wrong ranges at page %d", s.Name, p)
									}
								}
								queries.Add(1)
							}
							stop()
							switch {
							case err == nil:
								reads.Add(1)
							case ctx.Err() != nil:
							case errors.Is(err, ErrNoSnapshot) && (s.deleted.Load() || base.deleted.Load()):
								gone.Add(1)
								return
							default:
								t.Errorf("%s at page %d, with the limit %d: %v", s.Name, page, limit, err)
								return
							}
						}
					})
				}
			}
			model.change(t, v, random, 200)
			take()
			down := -1
			for step := range 60 {
				if step%15 == 0 {
					startReaders()
				}
				model.change(t, v, random, random.IntN(60))
				time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
				switch chance, i := random.IntN(14), random.IntN(len(snapshots)); {
				case chance < 2 && len(snapshots) < 5:
					take()
				case chance == 2 && len(snapshots) > 1:
					snapshots[i].deleted.Store(true)
					must(t, v.DeleteSnapshot(t.Context(), snapshots[i].Name))
					snapshots = slices.Delete(snapshots, i, i+1)
				case chance == 3:
					must(t, v.Revert(t.Context(), snapshots[i].Name))
					model = maps.Clone(snapshots[i].model)
				case chance == 4:
					moved.Add(v.Stats().CleanedBytes)
					crash(v)
					v = openWriter(t, c)
				case chance == 5 && down < 0:
					down = random.IntN(6)
					c.Stop(down)
				case chance <= 7 && down >= 0:
					c.Start(down)
					down = -1
					time.Sleep(3 * time.Second)
				case chance < 12:
					must(t, v.Reclaim(t.Context()))
				}
			}
		})
	})
	t.Logf("%d reads, %d pairs of queries, %d met a deletion; %d bytes were moved", reads.Load(), queries.Load(), gone.Load(), moved.Load())
}

func TestReadsOfAnotherWindowKeepToThePatience(t *testing.T) {
	for _, readers := range []int{1, 8} {
		for _, limit := range []int64{0, smallMapLimit} {
			t.Run(fmt.Sprintf("readers=%d/limit=%d", readers, limit), func(t *testing.T) {
				testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
					const far, patience = 2000 * columnPages * pageSize, time.Minute
					v := openWriter(t, c)
					store(t, v, noise(1, pageSize), far)
					crash(v)
					r := openWith(t, c, Options{ReadOnly: true, MapLimit: limit, Patience: patience})
					c.Stop(0, 1, 2, 3, 4, 5)
					start, ended := time.Now(), make(chan time.Duration, readers)
					var all sync.WaitGroup
					for range readers {
						all.Go(func() {
							_ = r.Read(t.Context(), make([]byte, pageSize), far)
							ended <- time.Since(start)
						})
					}
					all.Wait()
					if first := <-ended; first > 2*patience {
						t.Errorf("with a patience of %v the first read failed after %v, and the last after %v", patience, first, time.Since(start))
					}
				})
			})
		}
	}
}

// Two shards are gone. Then a third loses one file after another, which must never look like a hole or like other bytes.
func TestAPagerWithLostFiles(t *testing.T) {
	var right, failed int
	withSeeds(t, func(t *testing.T, seed uint64) {
		testbed.Run(t, 6, wide, func(t *testing.T, c *testbed.Cluster) {
			v, model, random := openWriter(t, c), sparse{}, rand.New(rand.NewPCG(seed, 0))
			for range 5 {
				model.change(t, v, random, 200)
			}
			_, err := v.CreateSnapshot(t.Context(), "s")
			must(t, err)
			maps.Clone(model).change(t, v, random, 100)
			must(t, v.Close(t.Context()))
			order := random.Perm(6)
			c.Stop(order[:2]...)
			_, image := openPaged(t, c, "s")
			for range 20 {
				model.wantAt(t, image, scatteredPage(random))
			}
			third := c.Shards[order[2]]
			for range 6 {
				names := third.Segments()
				third.Disk.Vanish(names[random.IntN(len(names))])
				must(t, third.Start())
				for range 10 {
					page, got := scatteredPage(random), bytes.Repeat([]byte{0xff}, 12*pageSize)
					if image.Read(t.Context(), got, page*pageSize) != nil {
						failed++
					} else if right++; !bytes.Equal(got, model.bytes(page, 12)) {
						t.Fatalf("wrong at page %d", page)
					}
				}
			}
		})
	})
	t.Logf("%d reads were right, and %d failed", right, failed)
}
