package shardserver

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
	"github.com/ecvolume/ecvolume/test/trial"
)

// everyRequest has a call for each method of the service.
func everyRequest(ctx context.Context, c Client, records []Record) map[string]func() error {
	later := Authority{Ballot{Epoch: 6}, testAuthority.Roster}
	return map[string]func() error{
		"Status":    func() error { _, err := c.Status(ctx); return err },
		"Inventory": func() error { _, err := c.Inventory(ctx); return err },
		"Join":      func() error { return c.Join(ctx) },
		"Admit":     func() error { return c.Admit(ctx, later, 2, nil) },
		"Promise":   func() error { _, err := c.Promise(ctx, later); return err },
		"Commit":    func() error { return c.Commit(ctx, later, 2, nil) },
		"Enable":    func() error { return c.Enable(ctx, later, 0) },
		"Append":    func() error { return c.Append(ctx, later, testSegment, records[1]) },
		"Flush":     func() error { return c.Append(ctx, later, testSegment) },
		"Fill":      func() error { return c.Fill(ctx, testSegment, records[1]) },
		"Rewrite":   func() error { return c.Rewrite(ctx, testSegment, records[0]) },
		"Collect":   func() error { return c.Collect(ctx, 6, aboveAll, nil) },
		"Read": func() error {
			return c.Read(ctx, []BlockRead{{Segment: testSegment, Layout: records[0].Stripe.Layout(), Into: make([]byte, 64)}})
		},
		"Headers":           func() error { _, err := c.Headers(ctx, testSegment, 0, 1); return err },
		"Verify":            func() error { _, err := c.Verify(ctx, testSegment, stripesOf(records)); return err },
		"Verify superblock": func() error { _, err := c.Verify(ctx, testSegment, nil); return err },
	}
}

func TestAClientThatDoesNotKnowAFeatureIsRefusedEverything(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64)
	c := admitted(t, disk.Mount())
	must(t, c.Append(t.Context(), testAuthority, testSegment, records[0]))
	must(t, c.Enable(t.Context(), testAuthority, trial.Feature))
	disk.CutPower()
	c = serve(t, disk.Mount())

	onLanes := c
	onLanes.knows = 0
	onGRPC := onLanes
	onGRPC.lanes = nil
	for _, old := range []Client{onLanes, onGRPC} {
		requests := everyRequest(t.Context(), old, records)
		for _, method := range shardpb.Shard_ServiceDesc.Methods {
			if requests[method.MethodName] == nil {
				t.Errorf("%s is not tried", method.MethodName)
			}
		}
		for name, request := range requests {
			if err := request(); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), `feature "trial"`) {
				t.Errorf("%s gives %v", name, err)
			}
		}
	}
	if len(c.lanes.idle) == 0 {
		t.Error("no lane was used")
	}
	state := inventory(t, c)
	wantHolding(t, state, endOf(records[0]), false)
	if state.Features != trial.Feature || state.Promised.Ballot != testAuthority.Ballot {
		t.Fatalf("the state is %+v", state)
	}
	must(t, c.Append(t.Context(), testAuthority, testSegment, records[1]))
	wantIntact(t, c, records)
}

func TestAFeatureNeedsAnAuthorityAndTwoProgramsThatKnowIt(t *testing.T) {
	c := admitted(t, faultfs.New(1, 1<<30).Mount())
	old := c
	old.knows = 0
	wantError(t, old.Enable(t.Context(), testAuthority, trial.Feature), ErrInvalid)
	wantError(t, c.Enable(t.Context(), testAuthority, 1<<30), errors.ErrUnsupported)
	wantError(t, c.Enable(t.Context(), Authority{Ballot{Epoch: 4}, testAuthority.Roster}, trial.Feature), ErrFenced)
	wantError(t, c.Enable(t.Context(), Authority{testAuthority.Ballot, Roster{0, 7, 1, 1, 1, 1}}, trial.Feature), ErrStale)
	if state := inventory(t, old); state.Features != 0 || state.KnownFeatures != feature.Snapshots|trial.Feature {
		t.Fatalf("the state is %+v", state)
	}
}

func TestAFeatureIsOnOrOffAfterAPowerCut(t *testing.T) {
	var enabled error
	everyPowerCut(t, func(_ *faultfs.Disk, store *Store) func() error {
		return func() error {
			enabled = store.enable(caller{testShard.Target, feature.Known()}, testAuthority, trial.Feature)
			return enabled
		}
	}, func(store *Store) {
		if state := store.state(true); string(state.Manifest) != "first" || enabled == nil && state.Features != trial.Feature {
			t.Fatalf("after %v the state is %+v", enabled, state)
		}
	})
}
