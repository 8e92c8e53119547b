package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

var errBaseDeleted = errors.New("the base was deleted")

// An uploader is one attempt at a backup.
type uploader struct {
	archive      *archive
	source       Source
	label        object.Label
	description  object.Description
	base, anchor ancestor
	progress     Progress
	// present is the listing of the group that is being sent.
	present map[int]inventory

	readPages, dataPages, lostObjects atomic.Int64
}

func newUploader(ctx context.Context, a *archive, snapshot Snapshot, source Source, entries []entry, options Options) (*uploader, error) {
	if len(entries) >= MaxBackups {
		return nil, fmt.Errorf("the volume has %d backups here, which is the most: delete one", len(entries))
	}
	if err := a.checkKey(ctx, entries); err != nil {
		return nil, fmt.Errorf("a volume's backups at one URL share one key, and for its last: %w", err)
	}
	var newest object.ID
	if len(entries) > 0 {
		newest = entries[len(entries)-1].ID
	}
	id, err := newest.Next()
	u := &uploader{
		archive: a, source: source, progress: options.Progress,
		label:       object.Label{Volume: a.volume, ID: id, SnapshotID: snapshot.ID, Snapshot: snapshot.Name},
		description: object.Description{Created: snapshot.Created.UTC(), Capacity: snapshot.Capacity, HoldsData: snapshot.HoldsData},
	}
	if err == nil && !options.Full {
		u.base, u.anchor, err = chooseAncestors(ctx, a, snapshot, source, entries)
	}
	return u, err
}

func (u *uploader) run(ctx context.Context) (Result, error) {
	root := make(object.Root, u.description.Regions())
	copy(root, u.base.root)
	if err := u.begin(ctx, root); err != nil {
		return Result{}, err
	}
	if err := u.sendRegions(ctx, root); err != nil {
		return Result{}, err
	}
	u.description.DataBytes = u.dataPages.Load() * object.PageSize
	if err := u.archive.putRecord(ctx, u.label.Record(object.DoneKind), object.Record{Description: u.description, Root: root}); err != nil {
		return Result{}, err
	}
	// If the first record is still there it has been all along, and no collector has touched what this backup needs.
	if err := u.archive.checkBegun(ctx, u.label); err != nil {
		return Result{}, err
	}
	return Result{
		Info: entry{u.label, Complete}.info(u.description), Base: u.base.ID,
		ReadBytes: u.readPages.Load() * object.PageSize, SentBytes: u.archive.sent.Load(), LostObjects: u.lostObjects.Load(),
	}, nil
}

// begin claims all that the base needs, and then looks whether the base is still there. A deletion
// removes the base and then looks for claims, so at least one of the two sees the other.
func (u *uploader) begin(ctx context.Context, inherited object.Root) error {
	err := u.archive.putRecord(ctx, u.label.Record(object.BegunKind), object.Record{Description: u.description, Root: inherited})
	if err == nil && u.base.exists() {
		if err = u.archive.checkBegun(ctx, u.base.Label); errors.Is(err, ErrDeleted) {
			return errBaseDeleted
		}
	}
	return err
}

// sendRegions replaces each entry of the root.
func (u *uploader) sendRegions(ctx context.Context, root object.Root) error {
	for first := 0; first < len(root); {
		reach, err := u.source.Reach(ctx, int64(first)*object.RegionSize)
		if err != nil {
			return err
		}
		end := min(len(root), int((reach+object.RegionSize-1)/object.RegionSize))
		if err := u.sendStretch(ctx, root, first, end); err != nil {
			return err
		}
		first = end
	}
	return nil
}

func (u *uploader) sendStretch(ctx context.Context, root object.Root, first, end int) error {
	return inParallel(ctx, func(ctx context.Context, start func(func() error) bool) (err error) {
		for region := first; region < end; region++ {
			if region%object.GroupRegions == 0 {
				if u.present, err = u.listInherited(ctx, root, region); err != nil {
					return err
				}
			}
			u.progress.atRegion(region, u.description.Capacity)
			allocated, err := allocatedPages(ctx, u.source, region, u.description.Capacity)
			if err != nil {
				return err
			}
			if allocated == (object.PageSet{}) {
				root[region] = 0
				continue
			}
			r := &revision{uploader: u, region: region, allocated: allocated, packSizes: u.present[region].packs}
			if !start(func() (err error) { root[region], err = r.send(ctx); return err }) {
				break
			}
		}
		return nil
	})
}

// listInherited lists the group that starts at a region, if the base has anything there.
func (u *uploader) listInherited(ctx context.Context, root object.Root, first int) (map[int]inventory, error) {
	if !slices.ContainsFunc(root[first:min(len(root), first+object.GroupRegions)], func(maker object.ID) bool { return maker != 0 }) {
		return nil, nil
	}
	return u.archive.inventories(ctx, first/object.GroupRegions)
}
