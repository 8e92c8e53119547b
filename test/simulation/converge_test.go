package simulation

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing/synctest"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const patience = 2 * time.Minute

// stopFaults leaves every index with a running shard that a repair can use.
func (w *world) stopFaults() {
	w.say("the faults stop")
	w.locked(func() {
		w.calm = true
		for _, c := range w.clients {
			if c.repair {
				c.crash()
			}
		}
	})
	w.heal()
	if w.flaky > 0 {
		time.Sleep(longestDelay)
	}
	time.Sleep(100 * time.Millisecond)
	synctest.Wait()
	w.withdrawFuses()
	for _, m := range w.home {
		if w.tainted[m].cached {
			m.Disk.CutPower()
		}
	}
	w.heal()
	for i, shard := range w.survey().Shards {
		if shard.State == shardset.Damaged || shard.State == shardset.Retired {
			w.replace(i)
		}
	}
}

func (w *world) await(what string, done func() bool) {
	for end := time.Now().Add(patience); !w.failed() && !done(); time.Sleep(500 * time.Millisecond) {
		if time.Now().After(end) {
			w.fail("%s never happened: %+v", what, w.survey().Shards)
		}
	}
}

func (w *world) lagging() (indexes []int) {
	for i, shard := range w.survey().Shards {
		if shard.State != shardset.Current {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// converge demands that writes resume, that repairs finish under them, and that any k shards then hold it all.
func (w *world) converge() {
	w.stopFaults()
	if w.random.IntN(2) == 0 {
		w.ensureWriter()
	}
	w.mend(pick(w, w.repairAll, w.repairAll, w.repairAll, w.restoreRedundancy))
	w.await("a flush", func() bool {
		w.ensureWriter()
		wr := w.currentWriter()
		return wr.client == w.opener && !wr.leaving.Load() && wr.flushes.Swap(0) > 0 && wr.volume.Stats().WriteSet == w.n
	})
	w.closeWriter()
	w.await("the writer's close", func() bool { return w.opener.ctx.Err() != nil })
	w.mend(w.restoreRedundancy)
	if w.failed() {
		return
	}

	want := make([]byte, w.cells*cellSize)
	for cell := range w.cells {
		fillCell(want[cell*cellSize:][:cellSize], cell, w.currentWriter().model.latest(cell))
	}
	w.checkAnyK(func(v *volume.Volume) {
		got := make([]byte, w.cells*cellSize)
		if err := v.Read(w.t.Context(), got, w.window); err != nil || !bytes.Equal(got, want) {
			w.fail("k shards do not give back what was written: %v", err)
		}
		w.checkListing("the last reader", v, w.snapshotsNow())
		if err := w.checkAllSnapshots(w.t.Context(), v); err != nil {
			w.fail("k shards do not give back a snapshot: %v", err)
		}
	})
}

// mend runs a client that must succeed, and waits for it.
func (w *world) mend(run func(context.Context, *shardset.Set) error) {
	if w.failed() {
		return
	}
	done := w.spawn("mender", func(c *client) {
		ctx, cancel := context.WithTimeout(c.ctx, patience)
		defer cancel()
		if err := run(ctx, c.set); err != nil {
			w.fail("%v; %+v", err, w.survey().Shards)
		}
	})
	<-done.ctx.Done()
}

func (w *world) repairAll(ctx context.Context, set *shardset.Set) error {
	for lagging := w.lagging(); len(lagging) > 0; lagging = w.lagging() {
		if _, err := repair.Run(ctx, set, repair.Options{Indexes: lagging}); err != nil {
			return fmt.Errorf("the last repair, of %v, failed: %w", lagging, err)
		}
	}
	return nil
}

func (w *world) restoreRedundancy(ctx context.Context, set *shardset.Set) error {
	if err := w.repairAll(ctx, set); err != nil {
		return err
	}
	if report, err := repair.Scrub(ctx, set, repair.ScrubOptions{}); err != nil {
		return fmt.Errorf("the last scrub failed: %+v, %w", report, err)
	}
	return nil
}

// checkAnyK cuts the power once more, and opens the volume from k random shards.
func (w *world) checkAnyK(check func(*volume.Volume)) {
	w.crashClients()
	for _, m := range w.shards {
		m.Disk.CutPower()
	}
	w.heal()
	report, err := repair.Scrub(w.t.Context(), w.network.Dial(w.shards, nil), repair.ScrubOptions{Patience: time.Second})
	if err != nil || report.DamagedBlocks > 0 || len(report.Skipped) > 0 || len(w.lagging()) > 0 {
		w.fail("redundancy is not full: %+v, %v, %+v", report, err, w.survey().Shards)
	}
	some := make([]*testbed.Machine, w.n)
	for _, i := range w.random.Perm(w.n)[:w.k] {
		some[i] = w.shards[i]
	}
	v, err := volume.Open(w.t.Context(), w.network.Dial(some, nil), volume.Options{ReadOnly: true, Patience: time.Second})
	if err != nil {
		w.fail("k shards do not open: %v", err)
		return
	}
	check(v)
	w.checkStrays()
	_ = v.Close(w.t.Context())
}

// salvage accepts whatever was lost, and demands that the rest is right and redundant again.
func (w *world) salvage() {
	w.crashClients()
	w.stopFaults()
	if w.failed() || !slices.ContainsFunc(w.survey().Shards, func(s shardset.ShardHealth) bool {
		return s.State == shardset.Current || s.State == shardset.Behind
	}) {
		return
	}
	loss, err := volume.Recover(w.t.Context(), w.network.Dial(w.shards, nil), volume.Options{Scale: scale, Patience: time.Second})
	if w.say("recovered: %+v", loss); err != nil {
		w.fail("recovery failed: %v", err)
	}
	w.mend(w.restoreRedundancy)
	if w.failed() {
		return
	}
	possible := w.currentWriter().model.possible()
	w.checkAnyK(func(v *volume.Volume) {
		got := make([]byte, w.cells*cellSize)
		lost, err := v.ReadSalvage(w.t.Context(), got, w.window)
		if err != nil || !slices.Equal(lost, loss.Ranges) {
			w.fail("recovery listed %v as lost, and a read lists %v: %v", loss.Ranges, lost, err)
		}
		w.checkSalvagedSnapshots(v, loss)
		for cell, s := range w.parse(got, 0) {
			if !w.isIn(lost, cell) && !loss.Uncertain && !slices.Contains(possible[cell], s) {
				w.fail("after recovery cell %d holds %d, not one of %v", cell, s, possible[cell])
				return
			}
		}
	})
}
