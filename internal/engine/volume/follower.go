package volume

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// followLag is how old a look at the shards may be, for a read that is to follow the writer.
const followLag = time.Second

// A follower is the source of a read-only volume. It looks at the shards again when a writer has dropped what it
// was to read or, with Options.Follow, when its last look is too old.
type follower struct {
	*life
	looking  chan struct{} // whoever put a token in may use the observer, replace last, and change its catalog
	observer observer
	last     atomic.Pointer[sighting]
}

// A sighting holds all that was flushed before it began.
type sighting struct {
	began     time.Time
	manifest  shardset.Manifest
	catalog   *catalog.Catalog
	uncertain bool
}

func newFollower(l *life) (*follower, error) {
	f := &follower{life: l, looking: make(chan struct{}, 1), observer: observer{life: l}}
	return f, l.persist(l.ctx, func() error { return f.lookSince(l.ctx, time.Now()) })
}

func (f *follower) manifest() *shardset.Manifest { return &f.last.Load().manifest }

func (f *follower) current() (*catalog.Catalog, bool) {
	last := f.last.Load()
	return last.catalog, last.uncertain
}

func (f *follower) plan(ctx context.Context, id SnapshotID, p []byte, offset int64) (plan catalog.Plan, c *catalog.Catalog, err error) {
	if err := f.keepUp(ctx); err != nil {
		return plan, nil, err
	}
	c = f.last.Load().catalog
	err = c.PlanRead(&plan, id, p, offset)
	return plan, c, err
}

func (f *follower) query(_ context.Context, within Range, ask question) ([]Range, error) {
	return ask(f.last.Load().catalog, within)
}

// allocated calls nothing a hole while it cannot see the shards.
func (f *follower) allocated(within Range) []Range {
	ctx, cancel := context.WithTimeout(f.ctx, shardset.SlowLimit)
	defer cancel()
	wait := f.options.Waits.begin()
	defer wait.end()
	if f.keepUp(ctx) != nil {
		return []Range{within}
	}
	mapped, _ := f.last.Load().catalog.Mapped(lineage.Present, within)
	return mapped
}

func (f *follower) explain(ctx context.Context, unread []shardset.Segment) error {
	err := f.group.Explain(ctx, ErrLost, unread...)
	if errors.Is(err, shardset.ErrDropped) {
		// A look that began in this very instant may have been before the drop.
		return cmp.Or(f.lookSince(ctx, time.Now().Add(time.Nanosecond)), err)
	}
	return err
}

func (f *follower) keepUp(ctx context.Context) error {
	if since := time.Now().Add(-followLag); f.options.Follow && f.last.Load().began.Before(since) {
		return f.lookSince(ctx, since)
	}
	return nil
}

// lookSince looks at the shards, unless another look that began late enough is done first.
func (f *follower) lookSince(ctx context.Context, since time.Time) error {
	select {
	case f.looking <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { <-f.looking }()
	if last := f.last.Load(); last != nil && !last.began.Before(since) {
		return nil
	}
	return f.observer.look(ctx, func(settled shardset.Settlement) error { return f.load(ctx, settled) })
}

func (f *follower) load(ctx context.Context, settled shardset.Settlement) (err error) {
	last := cmp.Or(f.last.Load(), &sighting{})
	loader := loader{life: f.life, catalog: last.catalog}
	if last.catalog != nil && !f.options.AcceptLoss && sameStamps(last.manifest, settled.Manifest) && loader.canCatchUp(settled.Manifest) {
		err = loader.catchUp(ctx, settled.Manifest)
	} else {
		loader.catalog = catalog.New(settled.Manifest, f.group.SubSymbols)
		err = loader.load(ctx)
	}
	if err == nil {
		f.last.Store(&sighting{f.observer.began, settled.Manifest, loader.catalog, last.uncertain || settled.Uncertain || loader.uncertain})
	}
	return err
}

// sameStamps reports whether a later manifest's changes fit the leaves of an earlier one. A new writer may have dropped
// a last chunk that fused some.
func sameStamps(earlier, later shardset.Manifest) bool {
	return earlier.Tree.Equal(later.Tree) && (later.Tree.IsZero() || earlier.Watermark.Epoch == later.Watermark.Epoch)
}
