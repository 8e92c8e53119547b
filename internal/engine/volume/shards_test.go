package volume

import (
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

func wantWriteSet(t *testing.T, v *Volume, want int) {
	t.Helper()
	if got := v.Stats().WriteSet; got != want {
		t.Fatalf("the write set has %d shards, want %d", got, want)
	}
}

func TestASupersededWriterGetsNoFlush(t *testing.T) {
	for name, pending := range map[string][]byte{"with a write": {2}, "with nothing to store": nil} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				old := openWriter(t, c)
				store(t, old, []byte{1}, 0)
				v := openWriter(t, c)
				must(t, old.Write(t.Context(), pending, 0))
				wantError(t, old.Flush(t.Context()), ErrFenced)
				wantError(t, old.Read(t.Context(), []byte{0}, 0), ErrFenced)
				wantContents(t, v, []byte{1}, 0)
				wantContents(t, openReader(t, c), []byte{1}, 0)
			})
		})
	}
}

func TestASecondCloseWaitsForTheFirst(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, pageSize)
		c.SetRoute(func(*testbed.Machine, string) testbed.Fate { return testbed.Fate{There: 100 * time.Millisecond} })
		must(t, v.Write(t.Context(), want, 0))
		_, wait := inBackground(func() error { return v.Close(t.Context()) })
		time.Sleep(time.Millisecond)
		must(t, v.Close(t.Context()))
		must(t, wait())
		wantContents(t, openReader(t, c), want, 0)
	})
}

func TestAnIdleWriterLearnsThatItIsFenced(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		old := openWriter(t, c)
		openReader(t, c)
		time.Sleep(time.Minute)
		must(t, old.Err())
		openWriter(t, c)
		<-old.Done()
		wantError(t, old.Err(), ErrFenced)
	})
}

func TestALowerGenerationCannotFenceAHigher(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		crash(openWith(t, c, Options{Generation: 1}))
		v := openWith(t, c, Options{Generation: 2})
		_, err := Open(t.Context(), c.Connect(), Options{Generation: 1})
		wantError(t, err, ErrFenced)
		store(t, v, []byte{1}, 0)
	})
}

func TestAFailedOpenDoesNotFenceALaterWriter(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		c.Drop("Promise", 0, 1, 2, 3, 4)
		if _, err := Open(t.Context(), c.Connect(), Options{Patience: 2 * time.Minute}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		c.SetRoute(nil)
		c.Stop(5)
		v := openWriter(t, c)
		c.Start(5)
		time.Sleep(5 * time.Second)
		store(t, v, []byte{1}, 0)
		wantWriteSet(t, v, 6)
	})
}

func TestAStalledShardIsLeftOutAndTakenBack(t *testing.T) {
	for name, method := range map[string]string{"silent": "", "answering but not writing": "Append"} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				v, want := openWriter(t, c), noise(1, 200<<10)
				store(t, v, want[:100<<10], 0)
				c.Drop(method, 1)
				start := time.Now()
				store(t, v, want[100<<10:], 100<<10)
				wantContents(t, v, want, 0)
				if pause := time.Since(start); pause > 2*shardset.QuickLimit {
					t.Fatalf("I/O paused for %v of simulated time", pause)
				}
				wantWriteSet(t, v, 5)
				c.SetRoute(nil)
				time.Sleep(time.Minute)
				wantWriteSet(t, v, 6)
				wantContents(t, v, want, 0)
			})
		})
	}
}

func TestShardsThatAreAllSlowAreAllKept(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.SetRoute(func(_ *testbed.Machine, method string) (fate testbed.Fate) {
			if method == "Append" {
				fate.Back = 25 * time.Second
			}
			return fate
		})
		for range 3 {
			store(t, v, []byte{1}, 0)
			wantWriteSet(t, v, 6)
		}
	})
}

// Only a round that ran out of time earns the next one more. Refusals come at once, and must not add up to minutes.
func TestRefusalsDoNotStretchTheWaitForALostRequest(t *testing.T) {
	testbed.Run(t, 3, shardset.FormatOptions{K: 2, T: 1, Capacity: testCapacity, MinWriteShards: 3}, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.Drop("", 2)
		time.Sleep(5 * time.Second)
		appends := 0
		c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate {
			if method != "Append" {
				return testbed.Fate{}
			}
			// Six rounds are refused, and in the seventh one shard is silent.
			appends++
			return testbed.Fate{Lost: appends <= 7*3, Reset: appends <= 6*3 || to != c.Shards[2]}
		})
		start := time.Now()
		if store(t, v, noise(1, pageSize), 0); time.Since(start) > 2*firstWriteLimit {
			t.Fatalf("a flush took %v of simulated time", time.Since(start))
		}
	})
}

func TestIOWaitsForShardsAndCarriesOn(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, testCapacity)
		store(t, v, want[:64<<10], 0)
		c.Stop(0, 1, 2)
		read, readErr := inBackground(func() error { return v.Read(t.Context(), make([]byte, 64<<10), 0) })
		written, writeErr := inBackground(func() error { return v.Write(t.Context(), want[64<<10:], 64<<10) })
		time.Sleep(10 * time.Minute)
		stats := v.Stats()
		if read() || written() || !strings.Contains(stats.Waiting, "shard 0 (m0): connection refused") {
			t.Fatalf("with three shards: read %v, written %v, %+v", read(), written(), stats)
		}
		if buffered := stats.WrittenBytes - 64<<10; buffered > int64(testScale) {
			t.Fatalf("%d bytes were buffered without pushing back", buffered)
		}
		c.Start(0)
		must(t, readErr())
		time.Sleep(2 * time.Second)
		if stats := v.Stats(); written() || stats.WaitingFor != WaitShards || !strings.Contains(stats.Waiting, "writing needs 5 shards and has 4; shard 1") {
			t.Fatalf("with four shards: written %v, %+v", written(), stats)
		}
		c.Start(1)
		must(t, writeErr())
		must(t, v.Flush(t.Context()))
		wantContents(t, v, want, 0)
	})
}

func TestTooFewShardsAreNamedAndNotFenced(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v := openWriter(t, c)
		c.Stop(2, 4)
		_, err := Open(t.Context(), c.Connect(), Options{Patience: time.Second})
		if want := "writing needs 5 shards and has 4; shard 2 (m2): connection refused; shard 4 (m4): connection refused"; err == nil || err.Error() != want {
			t.Fatalf("got %v, want %s", err, want)
		}
		c.Start(2, 4)
		store(t, v, []byte{1}, 0)
	})
}

func TestADamagedBlockIsReadFromTheOthersAndReported(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, 64<<10)
		store(t, v, want, 0)
		files, _ := c.Shards[0].SegmentBytes()
		for name := range files {
			for shard := range 2 {
				c.Shards[shard].Disk.Rot(name, 1000)
				wantContents(t, v, want, 0)
			}
			if failures := v.Stats().ChecksumFailures; failures != 3 {
				t.Fatalf("%d failures are reported, want 3", failures)
			}
			c.Shards[2].Disk.Rot(name, 1000)
		}
		wantError(t, v.Read(t.Context(), make([]byte, pageSize), 0), ErrLost)
		wantContents(t, v, want[pageSize:4*pageSize], pageSize)
		store(t, v, want, 0)
		wantContents(t, v, want, 0)
	})
}

func TestAShardThatCannotWriteIsLeftOutButRead(t *testing.T) {
	for name, spoil := range map[string]func(*testbed.Machine){
		"full":        func(m *testbed.Machine) { m.Disk.SetLimit(0) },
		"failed sync": func(m *testbed.Machine) { m.Disk.FailNextSync() },
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				v, want := openWriter(t, c), noise(1, 64<<10)
				store(t, v, want, 0)
				spoil(c.Shards[0])
				store(t, v, want, 1<<20)
				time.Sleep(time.Minute)
				wantWriteSet(t, v, 5)
				c.Stop(1, 2)
				wantContents(t, v, want, 0)
			})
		})
	}
}
