package simulation

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// This file holds the load of a world with snapshots, and their model.

const mostSnapshots = 3

// A snapshot is the model of one that was asked for. world.mu guards it.
type snapshot struct {
	// A cell holds one of possible, or what was written or trimmed after began and up to ended.
	possible     [][]stamp
	began, ended stamp
	// contents is what was first read, and so must always be.
	contents []stamp
	// The first two are set once a writer has answered. doomed is set before it is asked to delete.
	taken, deleted, doomed bool
}

// snapshotsNow copies the models, for a client that is about to open the volume.
func (w *world) snapshotsNow() map[string]snapshot {
	now := map[string]snapshot{}
	w.locked(func() {
		for name, s := range w.snapshots {
			now[name] = *s
		}
	})
	return now
}

func (w *world) checkListing(who string, v *volume.Volume, before map[string]snapshot) {
	now := w.snapshotsNow()
	for _, name := range slices.Sorted(maps.Keys(before)) {
		switch _, err := v.At(name); {
		case err == nil && before[name].deleted:
			w.fail("%s finds the snapshot %s, which was deleted", who, name)
		case err != nil && before[name].taken && !now[name].doomed:
			w.fail("%s does not find the snapshot %s: %v", who, name, err)
		}
	}
}

// checkSnapshot reads one, and returns what it holds.
func (w *world) checkSnapshot(ctx context.Context, v *volume.Volume, name string) ([]stamp, error) {
	image, err := v.At(name)
	if err != nil {
		return nil, err
	}
	buf := make([]byte, w.cells*cellSize)
	if err := image.Read(ctx, buf, w.window); err != nil {
		return nil, err
	}
	found := w.parse(buf, 0)
	w.checkCells(name, found, nil)
	return found, nil
}

// checkCells passes over those that are lost.
func (w *world) checkCells(name string, found []stamp, lost []volume.Range) {
	wrong := -1
	w.locked(func() {
		s := w.snapshots[name]
		for cell, got := range found {
			meanwhile := got > s.began && got <= s.ended || got == 0 && w.lastTrim[cell] > s.began
			allowed := slices.Contains(s.possible[cell], got) || meanwhile
			if (!allowed || s.contents != nil && s.contents[cell] != got) && !w.isIn(lost, cell) {
				wrong = cell
				return
			}
		}
		if lost == nil {
			s.contents = found
		}
	})
	if wrong >= 0 {
		w.fail("the snapshot %s has %d in cell %d", name, found[wrong], wrong)
	}
}

func (w *world) isIn(ranges []volume.Range, cell int) bool {
	return slices.ContainsFunc(ranges, func(r volume.Range) bool { return w.offsetOf(cell) >= r.Offset && w.offsetOf(cell) < r.Offset+r.Length })
}

// checkAllSnapshots is for a reader, beside which a writer may delete them.
func (w *world) checkAllSnapshots(ctx context.Context, v *volume.Volume) error {
	for _, listed := range v.Snapshots() {
		_, err := w.checkSnapshot(ctx, v, listed.Name)
		if s := w.snapshotsNow()[listed.Name]; err != nil && (!errors.Is(err, volume.ErrNoSnapshot) || s.taken && !s.doomed) {
			return err
		}
	}
	return nil
}

// checkSalvagedSnapshots demands that each has lost what the recovery said, and no more.
func (w *world) checkSalvagedSnapshots(v *volume.Volume, loss volume.Loss) {
	if !loss.Uncertain {
		w.checkListing("a reader after recovery", v, w.snapshotsNow())
	}
	for _, listed := range v.Snapshots() {
		image, _ := v.At(listed.Name)
		got := make([]byte, w.cells*cellSize)
		lost, err := image.ReadSalvage(w.t.Context(), got, w.window)
		if err != nil || !slices.Equal(lost, loss.Snapshots[listed.Name]) {
			w.fail("recovery listed %v as lost in %s, and a read lists %v: %v", loss.Snapshots[listed.Name], listed.Name, lost, err)
		}
		if found := w.parse(got, 0); !loss.Uncertain {
			w.checkCells(listed.Name, found, lost)
		}
	}
}

// juggleSnapshots takes, reads and deletes them beside the other workers.
func (w *world) juggleSnapshots(wr *writer, random *rand.Rand) (err error) {
	for err == nil && !wr.leaving.Load() && !w.failed() {
		listed := wr.volume.Snapshots()
		switch {
		case len(listed) == 0 || len(listed) < mostSnapshots && random.IntN(2) == 0:
			err = w.takeSnapshot(wr)
		case random.IntN(2) == 0:
			err = w.deleteSnapshot(wr, listed[random.IntN(len(listed))].Name)
		default:
			err = w.request(wr, "read of a snapshot", func() error {
				_, err := w.checkSnapshot(wr.ctx, wr.volume, listed[random.IntN(len(listed))].Name)
				return err
			})
		}
		if err == nil {
			err = pause.For(wr.ctx, between(random, 50*time.Millisecond, 10*time.Second))
		}
	}
	return err
}

func (w *world) takeSnapshot(wr *writer) error {
	s := &snapshot{began: stamp(w.stamps.Load()), ended: math.MaxUint32}
	s.possible = wr.model.acknowledged()
	var name string
	w.locked(func() {
		name = fmt.Sprint("s", len(w.snapshots))
		w.snapshots[name] = s
	})
	err := w.flush(wr, "snapshot", func(ctx context.Context) error {
		_, err := wr.volume.CreateSnapshot(ctx, name)
		return err
	})
	if shardset.IsUnavailable(err) && wr.volume.Err() == nil {
		return nil // the first needs every shard
	}
	if err == nil {
		w.locked(func() { s.taken, s.ended = true, stamp(w.stamps.Load()) })
		w.say("%s has taken %s", wr.name, name)
	}
	return err
}

func (w *world) deleteSnapshot(wr *writer, name string) error {
	w.locked(func() { w.snapshots[name].doomed = true })
	err := w.request(wr, "deletion", func() error { return wr.volume.DeleteSnapshot(wr.ctx, name) })
	if err == nil {
		w.locked(func() { w.snapshots[name].deleted = true })
		w.say("%s has deleted %s", wr.name, name)
	}
	return err
}

// maybeRevert comes before a writer's load.
func (w *world) maybeRevert(wr *writer, random *rand.Rand) error {
	listed := wr.volume.Snapshots()
	if len(listed) == 0 || random.IntN(3) != 0 {
		return nil
	}
	name := listed[random.IntN(len(listed))].Name
	contents, err := w.checkSnapshot(wr.ctx, wr.volume, name)
	if err != nil {
		return err
	}
	w.reverts.Add(1)
	finish := make([]func(), len(contents))
	for cell, s := range contents {
		finish[cell] = wr.model.begin(cell, 1, s)
	}
	if err := w.request(wr, "revert", func() error { return wr.volume.Revert(wr.ctx, name) }); err != nil {
		return err
	}
	w.say("%s has reverted to %s", wr.name, name)
	for _, done := range finish {
		done()
	}
	return wr.model.flushed(wr.model.clock.Load())
}
