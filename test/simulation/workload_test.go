package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// A writer is an engine under load.
type writer struct {
	*client
	volume *volume.Volume
	model  *model
	// challenged is set once another writer has begun to open, and superseded once one has opened.
	challenged, superseded atomic.Bool
	// leaving asks for a clean close.
	leaving  atomic.Bool
	flushes  atomic.Int64
	requests requests
}

func (w *world) currentWriter() (current *writer) {
	w.locked(func() { current = w.writer })
	return current
}

// startWriter opens the volume, while the writer before carries on if it can.
func (w *world) startWriter() {
	if w.opener != nil && w.opener != w.currentWriter().client {
		w.opener.crash()
	}
	before, snapshots := w.currentWriter(), w.snapshotsNow()
	before.challenged.Store(true)
	w.opener = w.spawn("writer", func(c *client) {
		v, err := volume.Open(c.ctx, c.set, volume.Options{Scale: scale})
		if err != nil {
			w.judge(&writer{client: c}, "opening", err)
			return
		}
		defer func() { _ = v.Close(c.ctx) }()
		defer context.AfterFunc(c.ctx, func() { _ = v.Close(c.ctx) })()
		before.superseded.Store(true)
		me := &writer{client: c, volume: v}
		found, err := w.readAll(c.ctx, v)
		if err != nil || c.ctx.Err() != nil {
			w.judge(me, "reading everything", err)
			return
		}
		if err := before.model.bequeath(found); err != nil {
			w.fail("%s: %v", c.name, err)
		}
		w.checkListing(c.name, v, snapshots)
		me.model = newModel(found)
		w.locked(func() { w.writer = me })
		w.say("%s has opened", c.name)
		w.load(me)
	})
}

func (w *world) readAll(ctx context.Context, v *volume.Volume) ([]stamp, error) {
	buf := bufpool.Get(w.cells * cellSize)
	defer bufpool.Put(buf)
	if err := v.Read(ctx, buf, w.window); err != nil {
		return nil, err
	}
	return w.parse(buf, 0), nil
}

func (w *world) parse(buf []byte, first int) []stamp {
	found := make([]stamp, len(buf)/cellSize)
	for i := range found {
		var err error
		if found[i], err = readCell(buf[i*cellSize:], first+i); err != nil {
			w.fail("%v", err)
			break
		}
	}
	return found
}

// judge fails the seed for an error that the promises rule out.
func (w *world) judge(wr *writer, doing string, err error) {
	if err == nil || wr.ctx.Err() != nil {
		return
	}
	w.say("%s ends, %s: %v", wr.name, doing, err)
	// A later writer may have deleted what this one still points at.
	lost := errors.Is(err, volume.ErrLost)
	excused := wr.challenged.Load() && (lost || errors.Is(err, volume.ErrFenced)) ||
		w.lossy && (lost || errors.Is(err, shardset.ErrNotFormatted))
	if !excused {
		w.fail("%s got an error %s: %v", wr.name, doing, err)
	}
}

func (w *world) load(wr *writer) {
	// Each worker has its own cells, and shares a page with its neighbours.
	borders := []int{0, w.cells/3 + 1, 2*w.cells/3 + 1, w.cells}
	var workers sync.WaitGroup
	run := func(number int, work func(*rand.Rand) error) {
		workers.Go(func() {
			if err := work(rand.New(rand.NewPCG(wr.seed, uint64(number)))); err != nil {
				w.judge(wr, "under load", err)
				wr.crash()
			}
		})
	}
	if w.snapshots != nil {
		run(len(borders), func(random *rand.Rand) error { return w.maybeRevert(wr, random) })
		if workers.Wait(); wr.ctx.Err() != nil {
			return
		}
		run(len(borders)+1, func(random *rand.Rand) error { return w.juggleSnapshots(wr, random) })
	}
	for i := range len(borders) - 1 {
		run(i, func(random *rand.Rand) error { return w.work(wr, random, borders[i], borders[i+1]) })
	}
	workers.Wait()
	if wr.leaving.Load() {
		w.judge(wr, "closing", w.flush(wr, "close", wr.volume.Close))
	}
}

// work keeps the cells [from, to) busy.
func (w *world) work(wr *writer, random *rand.Rand, from, to int) (err error) {
	if w.crowded {
		err = w.fill(wr, from, to)
	}
	for err == nil && !wr.leaving.Load() && !w.failed() {
		if err = pause.For(wr.ctx, between(random, 5*time.Millisecond, 3*time.Second)); err == nil {
			err = w.operate(wr, random, from, to)
		}
	}
	return err
}

func (w *world) operate(wr *writer, random *rand.Rand, from, to int) error {
	count := min(to-from, 1+random.IntN([]int{4, 16, 256}[random.IntN(3)]))
	first := []int{from, to - count, from + random.IntN(to-from-count+1), from + random.IntN(to-from-count+1)}[random.IntN(4)]
	switch choice := random.IntN(20); {
	case choice < 11 && w.crowded:
		return w.churn(wr, random, from, to)
	case choice < 10:
		return w.write(wr, first, count)
	case choice < 11:
		return w.trim(wr, first, count)
	case choice < 16:
		return w.flush(wr, "flush", wr.volume.Flush)
	}
	return w.read(wr, first, count)
}

func (w *world) offsetOf(cell int) int64 { return w.window + int64(cell*cellSize) }

func (w *world) write(wr *writer, first, count int) error {
	s, buf := stamp(w.stamps.Add(1)), bufpool.Get(count*cellSize)
	defer bufpool.Put(buf)
	for i := range count {
		fillCell(buf[i*cellSize:][:cellSize], first+i, s)
	}
	return finishing(wr.model.begin(first, count, s), w.request(wr, "write", func() error { return wr.volume.Write(wr.ctx, buf, w.offsetOf(first)) }))
}

func (w *world) trim(wr *writer, first, count int) error {
	s := stamp(w.stamps.Add(1))
	w.locked(func() { copy(w.lastTrim[first:], slices.Repeat([]stamp{s}, count)) })
	return finishing(wr.model.begin(first, count, 0), w.request(wr, "trim", func() error {
		return wr.volume.Trim(wr.ctx, w.offsetOf(first), int64(count*cellSize))
	}))
}

func (w *world) read(wr *writer, first, count int) error {
	buf := bufpool.Get(count * cellSize)
	defer bufpool.Put(buf)
	if err := w.request(wr, "read", func() error { return wr.volume.Read(wr.ctx, buf, w.offsetOf(first)) }); err != nil {
		return err
	}
	for i, s := range w.parse(buf, first) {
		if want := wr.model.latest(first + i); s != want {
			w.fail("%s read %d from cell %d, and last wrote %d", wr.name, s, first+i, want)
			break
		}
	}
	return nil
}

func finishing(finish func(), err error) error {
	if err == nil {
		finish()
	}
	return err
}

func (w *world) flush(wr *writer, what string, flush func(context.Context) error) error {
	began, superseded := wr.model.clock.Load(), wr.superseded.Load()
	if err := w.request(wr, what, func() error { return flush(wr.ctx) }); err != nil || wr.ctx.Err() != nil {
		return err
	}
	if superseded {
		w.fail("%s had a flush acknowledged after another writer opened", wr.name)
	}
	if err := wr.model.flushed(began); err != nil {
		w.fail("%s: %v", wr.name, err)
	}
	wr.flushes.Add(1)
	return nil
}

// startReader exports the volume. It must see all that was flushed before it began, and may see anything later.
func (w *world) startReader() {
	reverts, snapshots := w.reverts.Load(), w.snapshotsNow()
	began, possible := stamp(w.stamps.Load()), w.currentWriter().model.possible()
	w.spawn("reader", func(c *client) {
		v, err := volume.Open(c.ctx, c.set, volume.Options{ReadOnly: true, Patience: 10 * time.Second})
		var found []stamp
		if err == nil {
			w.checkListing(c.name, v, snapshots)
			if found, err = w.readAll(c.ctx, v); err == nil {
				err = w.checkAllSnapshots(c.ctx, v)
			}
			_ = v.Close(c.ctx)
		}
		if !shardset.IsUnavailable(err) {
			w.judge(&writer{client: c}, "reading", err)
		}
		if w.reverts.Load() != reverts {
			return // any older write may be back
		}
		for cell, s := range found {
			var trimmed stamp
			w.locked(func() { trimmed = w.lastTrim[cell] })
			if !slices.Contains(possible[cell], s) && s <= began && (s != 0 || trimmed <= began) {
				w.fail("%s read %d from cell %d, which held one of %v", c.name, s, cell, possible[cell])
				return
			}
		}
	})
}
