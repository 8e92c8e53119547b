package backup

import (
	"context"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A revision turns the base's leaf of one region into the new backup's.
type revision struct {
	*uploader
	region    int
	allocated object.PageSet
	// packSizes is what a listing found.
	packSizes map[object.ID]int64

	leaf *object.Leaf
	// edited means that the base's leaf will not do.
	edited bool
	// stale has the pages for which the leaf may be wrong.
	stale object.PageSet
	// digests, if set, keeps stale pages that have not changed from being sent.
	digests *regionDigests
}

func (r *revision) place(maker object.ID) object.Place {
	return object.Place{Region: r.region, Maker: maker}
}

// send stores what the region needs, and returns the maker of its leaf.
func (r *revision) send(ctx context.Context) (object.ID, error) {
	if err := r.inherit(ctx); err != nil {
		return 0, err
	}
	for page := range object.RegionPages {
		if !r.allocated.Has(page) {
			r.assign(page, 0)
		}
	}
	if err := r.checkPacks(ctx); err != nil {
		return 0, err
	}
	if err := r.sendPack(ctx); err != nil {
		return 0, err
	}
	holes := r.leaf.PagesOf(0)
	r.dataPages.Add(int64(object.RegionPages - holes.Count()))
	switch {
	case holes.Count() == object.RegionPages:
		return 0, nil
	case !r.edited:
		return r.base.root[r.region], nil
	}
	name := r.archive.volume.Data(r.place(r.label.ID), object.LeafKind)
	return r.label.ID, r.archive.put(ctx, name, r.leaf.Seal(r.archive.key, name))
}

func (r *revision) assign(page int, owner object.ID) {
	r.edited = r.edited || r.leaf.Owners[page] != owner
	r.leaf.Owners[page] = owner
}

// inherit loads the base's leaf, and finds the stale pages.
func (r *revision) inherit(ctx context.Context) (err error) {
	r.stale = r.allocated
	if r.leaf, err = r.archive.leafIn(ctx, r.base.root, r.region); isLoss(err) {
		r.lostObjects.Add(1)
		r.leaf = emptyLeaf()
		return nil
	} else if err != nil || !r.base.exists() {
		return err
	}
	stale, exact, err := r.differences(ctx)
	if r.stale = stale.Within(r.allocated); !exact {
		r.digests = new(regionDigests)
	}
	return err
}

// differences covers the pages that differ from the base: those that the volume says have changed since
// the anchor, and those that the anchor and the base have from different packs. It is exact if there are only the first.
func (r *revision) differences(ctx context.Context) (_ object.PageSet, exact bool, _ error) {
	if !r.anchor.exists() {
		return r.allocated, false, nil
	}
	offset, length := regionRange(r.region, r.description.Capacity)
	changed, known, err := changedSince(ctx, r.source, r.label.SnapshotID, r.anchor.SnapshotID, offset, length)
	if err != nil || !known {
		return r.allocated, false, err
	}
	anchorPlace, _ := r.anchor.root.Leaf(r.region)
	if basePlace, _ := r.base.root.Leaf(r.region); anchorPlace == basePlace {
		return changed, true, nil
	}
	anchorLeaf, err := r.archive.leafIn(ctx, r.anchor.root, r.region)
	if isLoss(err) { // only the base is claimed
		return r.allocated, false, nil
	} else if err != nil {
		return changed, false, err
	}
	for page, owner := range &r.leaf.Owners {
		if owner != anchorLeaf.Owners[page] {
			changed.Add(page)
		}
	}
	return changed, false, nil
}

// checkPacks makes stale the pages of each pack that is lost.
func (r *revision) checkPacks(ctx context.Context) error {
	for maker, share := range r.leaf.Shares() {
		pages := *share
		err := r.checkPack(ctx, maker, pages)
		if err == nil && r.digests != nil && pages.Within(r.stale) != (object.PageSet{}) {
			err = r.archive.digests(ctx, r.leaf, r.place(maker), r.digests)
		}
		if isLoss(err) {
			r.lostObjects.Add(1)
			r.stale = r.stale.Union(pages)
			for page := range object.RegionPages {
				if pages.Has(page) {
					r.assign(page, 0)
				}
			}
		} else if err != nil {
			return err
		}
	}
	return nil
}

// checkPack trusts a pack that is listed at its known size. Any other is lost or has been compacted, and reading it tells which.
func (r *revision) checkPack(ctx context.Context, maker object.ID, pages object.PageSet) error {
	known := r.leaf.Packs[maker]
	if size, listed := r.packSizes[maker]; listed && size == int64(known.Bytes) {
		return nil
	}
	r.edited = true
	return r.archive.withPack(ctx, r.place(maker), known.Pages, func(pack *object.Pack, bytes int) error {
		r.leaf.Packs[maker] = object.PackSize{Pages: len(pack.Table), Bytes: bytes}
		return pack.Read(pages, func(object.Page) {})
	})
}

// sendPack stores the pages that have changed, with those that are carried over from older packs.
func (r *revision) sendPack(ctx context.Context) error {
	if r.stale == (object.PageSet{}) {
		return nil
	}
	maxPages := min(object.RegionPages, r.stale.Count()+maxCarried(r.stale.Count()))
	buffer, err := r.archive.building.take(ctx, object.MaxPackSize(maxPages))
	if err != nil {
		return err
	}
	defer r.archive.building.give(buffer)
	name := r.archive.volume.Data(r.place(r.label.ID), object.PackKind)
	pack := object.NewPackWriter(r.archive.key, name, maxPages, buffer)

	if err := r.readInto(ctx, pack, r.stale); err != nil || pack.Pages() == 0 {
		return err
	}
	r.digests = nil // whatever is read from now on has lost its pack
	for _, maker := range toCarry(r.leaf, r.label.ID) {
		if err := r.carry(ctx, pack, maker); err != nil {
			return err
		}
	}
	sealed := pack.Finish()
	r.leaf.Packs[r.label.ID] = object.PackSize{Pages: pack.Pages(), Bytes: len(sealed)}
	return r.archive.put(ctx, name, sealed)
}

func (r *revision) readInto(ctx context.Context, pack *object.PackWriter, pages object.PageSet) error {
	r.readPages.Add(int64(pages.Count()))
	return readPages(ctx, r.source, r.region, pages, r.allocated, func(page object.Page) {
		switch {
		case page.Data == nil:
			r.assign(page.Number, 0)
		case r.digests == nil || r.leaf.Owners[page.Number] == 0 || r.digests[page.Number] != page.Digest:
			pack.Add(page)
			r.assign(page.Number, r.label.ID)
		}
	})
}

// carry moves the pages of an older pack into the new one. They come from the store, so the volume is read only where it changed.
func (r *revision) carry(ctx context.Context, pack *object.PackWriter, maker object.ID) error {
	err := r.archive.readPack(ctx, r.leaf, r.place(maker), func(page object.Page) {
		pack.Add(page)
		r.assign(page.Number, r.label.ID)
	})
	if isLoss(err) {
		r.lostObjects.Add(1)
		return r.readInto(ctx, pack, r.leaf.PagesOf(maker))
	}
	return err
}
