package backup

import (
	"context"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A Reader restores one backup. It changes nothing in the store.
type Reader struct {
	Info
	archive *archive
	label   object.Label
	root    object.Root
}

// Open finds a complete backup.
func (r *Repository) Open(ctx context.Context, selector Selector) (*Reader, error) {
	found, err := r.find(ctx, selector)
	if err != nil {
		return nil, err
	}
	chosen := found[len(found)-1]
	for _, e := range found {
		if e.state == Complete {
			chosen = e
		}
	}
	if err := chosen.restorable(); err != nil {
		return nil, err
	}
	a := r.archive(chosen.Volume)
	record, err := a.record(ctx, chosen.record())
	if err != nil {
		return nil, a.explain(ctx, chosen.Label, err)
	}
	return &Reader{chosen.info(record.Description), a, chosen.Label, record.Root}, nil
}

// FetchedBytes returns how much it has read from the store.
func (r *Reader) FetchedBytes() int64 { return r.archive.fetched.Load() }

// A Put takes bytes of the volume, and keeps no reference to them.
type Put func(p []byte, offset int64) error

// Copy gives put all but the pages of zeroes, at rising offsets. All that it gives has passed its checksum.
func (r *Reader) Copy(ctx context.Context, put Put, progress Progress) error {
	return r.copy(ctx, r.root, put, progress)
}

// A fetchedRegion has content only in its pages.
type fetchedRegion struct {
	number  int
	content []byte
	pages   object.PageSet
	ready   chan struct{}
}

// copy fetches as many regions ahead as the budget allows.
func (r *Reader) copy(ctx context.Context, root object.Root, put Put, progress Progress) error {
	group, groupCtx := errgroup.WithContext(ctx)
	buffers, queue := newBudget(buildingBuffers), make(chan *fetchedRegion, buildingBuffers)
	group.Go(func() error {
		defer close(queue)
		for number, maker := range root {
			if maker == 0 {
				continue
			}
			content, err := buffers.take(groupCtx, object.RegionSize)
			if err != nil {
				return err
			}
			region := &fetchedRegion{number: number, content: content, ready: make(chan struct{})}
			group.Go(func() error { return r.fetch(groupCtx, region) })
			queue <- region // which has a place for each buffer
		}
		return nil
	})
	group.Go(func() error {
		for region := range queue {
			select {
			case <-region.ready:
			case <-groupCtx.Done():
				return context.Cause(groupCtx)
			}
			for first, count := range region.pages.Runs() {
				at := first * object.PageSize
				if err := put(region.content[at:][:count*object.PageSize], int64(region.number)*object.RegionSize+int64(at)); err != nil {
					return err
				}
			}
			buffers.give(region.content)
			progress.atRegion(region.number+1, r.Capacity)
		}
		return nil
	})
	return r.archive.explain(ctx, r.label, group.Wait())
}

// fetch makes the region ready, unless it fails.
func (r *Reader) fetch(ctx context.Context, region *fetchedRegion) error {
	leaf, err := r.archive.leafIn(ctx, r.root, region.number)
	if err != nil {
		return err
	}
	offset, length := regionRange(region.number, r.Capacity)
	region.pages = pagesIn([]Range{{Offset: offset, Length: length}}, offset, length).Without(leaf.PagesOf(0))
	err = forEach(ctx, slices.Collect(maps.Keys(leaf.Packs)), func(ctx context.Context, _ int, maker object.ID) error {
		return r.archive.readPack(ctx, leaf, object.Place{Region: region.number, Maker: maker}, func(page object.Page) {
			copy(region.content[page.Number*object.PageSize:], page.Data)
		})
	})
	if err == nil {
		close(region.ready)
	}
	return err
}
