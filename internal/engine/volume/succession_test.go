package volume

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

type epochs struct {
	confirmed uint64
	claims    []uint64
}

func (e *epochs) Confirmed() uint64         { return e.confirmed }
func (e *epochs) Confirm(epoch uint64)      { e.confirmed = epoch }
func (e *epochs) Claim(epoch uint64)        { e.claims = append(e.claims, epoch) }
func (e *epochs) Claimed(epoch uint64) bool { return slices.Contains(e.claims, epoch) }
func (e *epochs) Latest() uint64            { return slices.Max(append([]uint64{0}, e.claims...)) }

func TestASuccessorCarriesOnWhereverTheLastOneDied(t *testing.T) {
	for _, method := range []string{"Status", "Promise", "Commit"} {
		t.Run(method, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				crash(openWriter(t, c))
				line := Options{Generation: 3, Succession: &epochs{}, Patience: time.Second, Scale: testScale}
				for round := range 3 {
					c.Drop(method, 0, 1, 2)
					if _, err := Open(t.Context(), c.Connect(), line); !shardset.IsUnavailable(err) {
						t.Fatalf("got %v", err)
					}
					c.SetRoute(nil)
					v := openWith(t, c, line)
					wantContents(t, v, []byte{byte(round)}, 0)
					store(t, v, []byte{byte(round + 1)}, 0)
					crash(v)
				}
			})
		})
	}
}

func TestASuccessorNeitherFollowsNorFencesAStranger(t *testing.T) {
	for name, generation := range map[string]uint32{"of the same generation": 0, "of a later one": 4} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				line := Options{Generation: 3, Succession: &epochs{}, Scale: testScale}
				crash(openWith(t, c, line))
				stranger := openWith(t, c, Options{Generation: generation})
				_, err := Open(t.Context(), c.Connect(), line)
				wantError(t, err, ErrFenced)
				store(t, stranger, []byte{1}, 0)
				must(t, stranger.Close(t.Context()))
				_, err = Open(t.Context(), c.Connect(), line)
				wantError(t, err, ErrFenced)
			})
		})
	}
}

func TestAStrangerBetweenTheLookAndThePromiseIsNoticed(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		line := Options{Succession: &epochs{}, Scale: testScale}
		crash(openWith(t, c, line))
		c.SetRoute(func(_ *testbed.Machine, method string) (fate testbed.Fate) {
			if method == "Promise" {
				fate.There = time.Second
			}
			return fate
		})
		_, wait := inBackground(func() error { _, err := Open(t.Context(), c.Connect(), line); return err })
		time.Sleep(time.Millisecond)
		c.SetRoute(nil)
		store(t, openWriter(t, c), []byte{1}, 0)
		wantError(t, wait(), ErrInterrupted)
	})
}

func TestWhatIsAwaitedSurvivesACrash(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, 100<<10)
		must(t, v.AwaitStored(t.Context()))
		must(t, v.Write(t.Context(), want, 0))
		must(t, v.AwaitStored(t.Context()))
		crash(v)
		wantContents(t, openReader(t, c), want, 0)
	})
}

func TestAWriterThatIsCutOffWithAFewShardsStopsReading(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, want := openWriter(t, c), noise(1, 64<<10)
		store(t, v, want, 0)
		// Three would know of any later writer.
		c.Drop("", 3, 4, 5)
		time.Sleep(time.Minute)
		wantContents(t, v, want[:pageSize], 0)

		c.Drop("", 2, 3, 4, 5)
		time.Sleep(leaseTime)
		read, wait := inBackground(func() error { return v.Read(t.Context(), make([]byte, pageSize), 0) })
		time.Sleep(time.Minute)
		if waiting := v.Stats().Waiting; read() || !strings.Contains(waiting, "no later writer needs 3 shards and has 2") {
			t.Fatalf("read %v, and waits for %q", read(), waiting)
		}
		c.SetRoute(nil)
		must(t, wait())
	})
}

// An engine dies with its promise under way. The next one learns of that only after it has chosen its own epoch.
func TestASuccessorIsNotFencedByItsDeadPredecessor(t *testing.T) {
	const rounds = 15
	for name, fates := range map[string]func(first bool, method string, dead bool) testbed.Fate{
		"one shard is slow to take the promise": func(first bool, method string, dead bool) testbed.Fate {
			if !dead && method == "Promise" {
				return testbed.Fate{Lost: !first, There: 300 * time.Millisecond}
			}
			return testbed.Fate{}
		},
		"the shard that took it refuses connections for a moment": func(first bool, method string, dead bool) testbed.Fate {
			return testbed.Fate{Lost: !dead && !first && method == "Promise" || dead && first, Reset: dead}
		},
	} {
		for range rounds {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				line := Options{Generation: 3, Succession: &epochs{}, Scale: testScale}
				crash(openWith(t, c, line))
				time.Sleep(time.Minute)
				route := func(dead bool) {
					c.SetRoute(func(to *testbed.Machine, method string) testbed.Fate { return fates(to == c.Shards[0], method, dead) })
				}

				route(false)
				life, kill := context.WithTimeout(t.Context(), 20*time.Millisecond)
				defer kill()
				if _, err := Open(life, c.Connect(), line); err == nil {
					t.Fatal("it opened")
				}
				time.Sleep(150 * time.Millisecond) // the keeper's pause, and the start of a process

				route(true)
				v := openWith(t, c, line)
				store(t, v, []byte{1}, 0)
				c.SetRoute(nil)
				if time.Sleep(time.Minute); v.Err() != nil {
					t.Fatalf("%s: %v", name, v.Err())
				}
			})
		}
	}
}
