package repair

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/testbed"
	"github.com/ecvolume/ecvolume/test/trial"
)

// asWriter returns a group, and the authority of the volume's last writer.
func asWriter(t *testing.T, c *testbed.Cluster) (*shardset.Group, shardserver.Authority) {
	t.Helper()
	g, view, err := c.Connect().Identify(t.Context(), logr.Discard())
	must(t, err)
	return g, shardserver.Authority{Ballot: view.Promised, Roster: view.Roster}
}

func wantFeatureOn(t *testing.T, c *testbed.Cluster, want shardset.Mask) {
	t.Helper()
	_, view, err := c.Dial(c.Shards, nil).Identify(t.Context(), logr.Discard())
	must(t, err)
	if on := view.Where(func(s shardset.Shard) bool { return s.Features == trial.Feature }); on != want {
		t.Fatalf("the feature is on at %v, want %v", on.Indexes(), want.Indexes())
	}
}

func TestAFeatureIsTurnedOnOnlyWithEveryShard(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		_, fenced := asWriter(t, c)
		want := write(t, c, 0, 64<<10)
		g, authority := asWriter(t, c)
		if err := g.Enable(t.Context(), fenced, trial.Feature); !errors.Is(err, shardserver.ErrFenced) {
			t.Fatalf("an old writer gets %v", err)
		}
		if err := g.Enable(t.Context(), authority, 1<<30); !errors.Is(err, errors.ErrUnsupported) {
			t.Fatalf("a feature that nobody knows gives %v", err)
		}
		c.Stop(3)
		if err := g.Enable(t.Context(), authority, trial.Feature); !shardset.IsUnavailable(err) || !strings.Contains(err.Error(), "shard 3") {
			t.Fatalf("with a shard away it gives %v", err)
		}
		c.Start(3)
		wantFeatureOn(t, c, 0)

		c.Drop("Enable", 4, 5)
		if err := g.Enable(t.Context(), authority, trial.Feature); !shardset.IsUnavailable(err) {
			t.Fatalf("an interrupted call gives %v", err)
		}
		wantFeatureOn(t, c, shardset.MaskOf(0, 1, 2, 3))
		c.SetRoute(nil)
		wantWhole(t, c, want)
		must(t, g.Enable(t.Context(), authority, trial.Feature))
		wantFeatureOn(t, c, g.All())
	})
}

// Whichever request of a repair the feature overtakes, it is refused or the replacement has it too.
func TestAReplacementNeverMissesAFeature(t *testing.T) {
	for method, succeeds := range map[string]bool{"Join": true, "Promise": true, "Commit": false, "Admit": false} {
		t.Run(method, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				write(t, c, 0, 64<<10)
				g, authority := asWriter(t, c)
				c.Replace(0)
				slow := c.Dial(c.Shards, func(_ *testbed.Machine, called string) (fate testbed.Fate) {
					if called == method {
						fate.There = 2 * time.Second
					}
					return fate
				})
				repaired := make(chan error)
				go func() {
					_, err := Run(t.Context(), slow, Options{Indexes: []int{0}})
					repaired <- err
				}()
				time.Sleep(time.Second)
				err := g.Enable(t.Context(), authority, trial.Feature)
				if must(t, <-repaired); (err == nil) != succeeds {
					t.Fatalf("turning it on gives %v", err)
				}
				if succeeds {
					wantFeatureOn(t, c, g.All())
				} else {
					wantFeatureOn(t, c, 0)
				}
			})
		})
	}
}
