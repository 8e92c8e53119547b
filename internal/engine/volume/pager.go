package volume

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// loadingPatience spares a window from starting over for one lost message.
const loadingPatience = 100 * time.Millisecond

// A pager is the source of a read-only volume with a MapLimit. It has a window of the map, and loads another when it is
// asked about what lies outside. It looks at the shards again only when a writer has dropped what it was to read.
type pager struct {
	*life
	last   atomic.Pointer[pane]
	tables tableCache

	turn     chan struct{} // whoever put a token in may replace last, change its catalog, and use the fields below
	observer observer
	chunks   chunkIndex
	// loading has little patience once the volume is open. Readers wait for shards outside the turn, each with its own.
	loading *life
}

// A pane is a window as of one manifest.
type pane struct {
	manifest shardset.Manifest
	catalog  *catalog.Catalog
	tables   tableIndex
}

func newPager(l *life) (*pager, error) {
	p := &pager{life: l, turn: make(chan struct{}, 1), observer: observer{life: l}, chunks: chunkIndex{}, loading: l}
	p.tables.life, p.tables.limit = l, l.options.MapLimit/2
	err := l.persist(l.ctx, func() error { return p.look(l.ctx, 0) })
	p.loading = &life{group: l.group, options: l.options, ctx: l.ctx, end: l.end}
	p.loading.options.Patience = loadingPatience
	return p, err
}

func (p *pager) manifest() *shardset.Manifest { return &p.last.Load().manifest }

func (p *pager) current() (*catalog.Catalog, bool) { return p.last.Load().catalog, false }

func (p *pager) plan(ctx context.Context, id SnapshotID, into []byte, offset int64) (plan catalog.Plan, _ *catalog.Catalog, _ error) {
	planner := p.last.Load()
	for part := range byColumn(Range{Offset: offset, Length: int64(len(into))}) {
		err := p.inWindow(ctx, part.Offset, func(w *pane) error {
			planner = w
			return w.catalog.PlanRead(&plan, id, into[part.Offset-offset:][:part.Length], part.Offset)
		})
		if err == nil {
			err = p.place(ctx, &plan, planner.tables)
		}
		if err != nil {
			return plan, nil, err
		}
	}
	return plan, planner.catalog, nil
}

func (p *pager) place(ctx context.Context, plan *catalog.Plan, index tableIndex) error {
	unread, err := p.tables.place(ctx, plan, index)
	if len(unread) > 0 {
		if why := p.explain(ctx, unread); !errors.Is(why, ErrLost) {
			return why
		}
	}
	return err
}

func (p *pager) query(ctx context.Context, within Range, ask question) (ranges []Range, _ error) {
	for part := range byColumn(within) {
		err := p.awaitWindow(ctx, part.Offset, func(w *pane) error {
			found, err := ask(w.catalog, part)
			ranges = append(ranges, found...)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return catalog.MergeRanges(ranges), nil
}

func (p *pager) allocated(within Range) []Range {
	if mapped, err := p.query(p.ctx, within, mappedNow); err == nil {
		return mapped
	}
	return []Range{within}
}

// reach returns the end of the window that has an offset.
func (p *pager) reach(ctx context.Context, offset int64) (end int64, err error) {
	err = p.awaitWindow(ctx, offset, func(w *pane) error {
		window := w.catalog.Window()
		if end = window.End(); offset < window.Offset || offset >= end {
			return catalog.ErrOutsideWindow
		}
		return nil
	})
	return end, err
}

// byColumn splits a range into parts that one window is sure to hold.
func byColumn(within Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for from := within.Offset; from < within.End(); from += catalog.ColumnSize - from%catalog.ColumnSize {
			if !yield(Range{Offset: from, Length: min(within.End()-from, catalog.ColumnSize-from%catalog.ColumnSize)}) {
				return
			}
		}
	}
}

// inWindow calls use until it has not said ErrOutsideWindow. The last time is in turn, so readers far apart all get on.
func (p *pager) inWindow(ctx context.Context, offset int64, use func(*pane) error) error {
	if err := use(p.last.Load()); !errors.Is(err, catalog.ErrOutsideWindow) {
		return err
	}
	return p.inTurn(ctx, func() error {
		if err := use(p.last.Load()); !errors.Is(err, catalog.ErrOutsideWindow) {
			return err
		}
		err := p.load(ctx, *p.last.Load(), offset)
		if errors.Is(err, shardset.ErrDropped) {
			err = p.look(ctx, offset)
		}
		if err != nil {
			return err
		}
		return use(p.last.Load())
	})
}

func (p *pager) awaitWindow(ctx context.Context, offset int64, use func(*pane) error) error {
	return p.persist(ctx, func() error { return p.inWindow(ctx, offset, use) })
}

func (p *pager) inTurn(ctx context.Context, do func() error) error {
	select {
	case p.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { <-p.turn }()
	return do()
}

// explain takes the turn even to ask, since many readers meet the same drop, and each shard answers with all its files.
func (p *pager) explain(ctx context.Context, unread []shardset.Segment) error {
	return p.inTurn(ctx, func() error {
		last := p.last.Load()
		if slices.ContainsFunc(unread, last.manifest.Drops) {
			return cmp.Or(context.Cause(ctx), shardset.ErrDropped)
		}
		err := p.group.Explain(ctx, ErrLost, unread...)
		if errors.Is(err, shardset.ErrDropped) {
			return cmp.Or(p.look(ctx, last.catalog.Window().Offset), err)
		}
		return err
	})
}

// look goes on to the latest manifest, with a window at an offset.
func (p *pager) look(ctx context.Context, offset int64) error {
	return p.observer.look(ctx, func(settled shardset.Settlement) error {
		checkpoint, _, _ := byRole(settled.Manifest.Segments, settled.Manifest.ReplayFrom)
		if err := p.chunks.update(ctx, p.loading, checkpoint); err != nil {
			return err
		}
		next := pane{manifest: settled.Manifest, tables: p.chunks.tables(checkpoint)}
		if last := p.last.Load(); last != nil && last.catalog.Window().Overlaps(Range{Offset: offset, Length: 1}) {
			if caughtUp, err := p.catchUp(ctx, last, next); err != nil || caughtUp && last.catalog.Window().End() > offset {
				return err
			}
		}
		return p.load(ctx, next, offset)
	})
}

func (p *pager) catchUp(ctx context.Context, last *pane, next pane) (caughtUp bool, err error) {
	loader := loader{life: p.loading, catalog: last.catalog}
	if !sameStamps(last.manifest, next.manifest) || !loader.canCatchUp(next.manifest) {
		return false, nil
	}
	if err := loader.catchUp(ctx, next.manifest); err != nil {
		// It is now ahead of its manifest, which would seem to have dropped the difference.
		last.catalog.Empty()
		return false, err
	}
	next.catalog = last.catalog
	p.last.Store(&next)
	return true, nil
}

// load gives a pane its catalog. The last window goes first, so that there is room.
func (p *pager) load(ctx context.Context, next pane, offset int64) error {
	if last := p.last.Load(); last != nil {
		last.catalog.Empty()
	}
	next.catalog = catalog.NewWindow(next.manifest, p.group.SubSymbols, offset, p.options.MapLimit)
	loader := loader{life: p.loading, catalog: next.catalog}
	err := loader.loadWith(ctx, func(checkpoint []shardset.Segment) error {
		return p.chunks.load(ctx, p.loading, checkpoint, next.catalog)
	})
	if err == nil {
		p.last.Store(&next)
	}
	return err
}
