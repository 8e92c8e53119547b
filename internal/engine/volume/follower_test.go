package volume

import (
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/test/testbed"
)

func TestAFollowerSeesWhatWasFlushedASecondAgo(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), make([]byte, testCapacity)
		follower := openWith(t, c, Options{ReadOnly: true, Follow: true})
		reloads := 0
		for round := range 40 {
			if round%10 == 9 {
				crash(v)
				v = openWriter(t, c)
			}
			overwrite(t, v, model, 1+round*round%97)
			clear(model[round*pageSize:][:2*pageSize])
			must(t, v.Trim(t.Context(), int64(round)*pageSize, 2*pageSize))
			must(t, v.Flush(t.Context()))
			old, _ := follower.reader.source.current()
			time.Sleep(followLag)
			wantContents(t, follower, model, 0)
			if now, _ := follower.reader.source.current(); now != old {
				reloads++
			}
		}
		if reloads == 0 || reloads > 20 {
			t.Errorf("the map was loaded afresh in %d rounds of 40", reloads)
		}
	})
}

func TestAFollowerCallsNothingAHoleThatMayBeWritten(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, follower := openWriter(t, c), openWith(t, c, Options{ReadOnly: true, Follow: true})
		store(t, v, noise(1, pageSize), pageSize)
		time.Sleep(followLag)
		if got := follower.Allocated(0, testCapacity); !slices.Equal(got, []Range{{Offset: pageSize, Length: pageSize}}) {
			t.Fatalf("%v is allocated", got)
		}
		c.Stop(0, 1, 2)
		time.Sleep(2 * followLag)
		if got := follower.Allocated(0, testCapacity); !slices.Equal(got, []Range{{Length: testCapacity}}) {
			t.Fatalf("without shards, %v is allocated", got)
		}
	})
}

// The shard that holds the page still answers, but too few do to show that the page has not changed.
func TestAFollowerThatIsCutOffWaits(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		store(t, openWriter(t, c), noise(1, 64<<10), 0)
		follower := openWith(t, c, Options{ReadOnly: true, Follow: true})
		c.Stop(3, 4, 5)
		time.Sleep(2 * followLag)
		finished, wait := inBackground(func() error { return follower.Read(t.Context(), make([]byte, pageSize), 0) })
		if time.Sleep(time.Minute); finished() || follower.Stats().WaitingFor != WaitShards {
			t.Fatalf("the read did not wait: %+v", follower.Stats())
		}
		c.Start(3)
		must(t, wait())
	})
}
