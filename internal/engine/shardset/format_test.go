package shardset_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

var sixFour = shardset.FormatOptions{K: 4, T: 2, Capacity: 1 << 20}

func wantStates(t *testing.T, c *testbed.Cluster, want ...shardset.ShardState) {
	t.Helper()
	if len(want) == 1 {
		want = slices.Repeat(want, len(c.Shards))
	}
	if got := c.States(); !slices.Equal(got, want) {
		t.Fatalf("the shards are %v, want %v", got, want)
	}
}

func TestAnInterruptedFormatIsFinished(t *testing.T) {
	for _, method := range []string{"Status", "Join", "Admit"} {
		for reached := range 6 {
			synctest.Test(t, func(t *testing.T) {
				c := testbed.NewCluster(6)
				c.Drop(method, []int{0, 1, 2, 3, 4, 5}[reached:]...)
				if err := c.Connect().Format(t.Context(), sixFour); !shardset.IsUnavailable(err) {
					t.Fatalf("with %s lost, got %v", method, err)
				}
				c.SetRoute(nil)
				if err := c.Connect().Format(t.Context(), sixFour); err != nil {
					t.Fatalf("after %s reached %d shards: %v", method, reached, err)
				}
				wantStates(t, c, shardset.Current)
			})
		}
	}
}

func TestAFinishedFormatNeverRunsAgain(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		for lost := range 6 {
			before := c.States()
			if err := c.Connect().Format(t.Context(), sixFour); !errors.Is(err, shardset.ErrFormatted) {
				t.Fatalf("with %d shards lost, got %v", lost, err)
			}
			wantStates(t, c, before...)
			c.Replace(lost)
		}
	})
}

func TestBadFormatOptionsChangeNothing(t *testing.T) {
	for want, change := range map[string]func(*shardset.FormatOptions){
		"k":           func(o *shardset.FormatOptions) { o.K = 6 },
		"1Mi and 16T": func(o *shardset.FormatOptions) { o.Capacity = 16<<40 + 1 },
		"spare":       func(o *shardset.FormatOptions) { o.SparePercent = 5 },
		"4 to 6":      func(o *shardset.FormatOptions) { o.MinWriteShards = 3 },
	} {
		c, options := testbed.NewCluster(6), sixFour
		change(&options)
		if err := c.Connect().Format(t.Context(), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v", options, err)
		}
		wantStates(t, c, shardset.Blank)
	}
}

func TestShardsInTheWrongPlaceAreNamed(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		ours := slices.Clone(c.Shards)
		c.Replace(0, 1, 2, 3, 4, 5)
		if err := c.Connect().Format(t.Context(), sixFour); err != nil {
			t.Fatal(err)
		}
		for want, machines := range map[string][]*testbed.Machine{
			"shard 0 (m6): it belongs to another volume": append(c.Shards[:1:1], ours[1:]...),
			"shard 0 (m1): it is shard 1":                append([]*testbed.Machine{ours[1], ours[0]}, ours[2:]...),
			"its volume has 6 shards, and 5 are listed":  ours[:5],
		} {
			if _, _, err := c.Dial(machines, nil).Identify(t.Context(), logr.Discard()); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	})
}
