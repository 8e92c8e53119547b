package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

// An archive reads and writes one volume's objects.
type archive struct {
	store  store.Store
	key    *object.Key
	volume object.Volume
	// Whoever holds memory for building may ask for memory for fetching, and never the reverse.
	building, fetching budget
	sent, fetched      atomic.Int64
}

func (r *Repository) archive(volume object.Volume) *archive {
	return &archive{store: r.store, key: r.key, volume: volume, building: newBudget(buildingBuffers), fetching: newBudget(fetchingBuffers)}
}

func (a *archive) put(ctx context.Context, name string, content []byte) error {
	a.sent.Add(int64(len(content)))
	return a.store.Put(ctx, name, content)
}

// get reads as much of an object as fits.
func (a *archive) get(ctx context.Context, name string, buffer []byte) ([]byte, error) {
	n, err := a.store.Get(ctx, name, buffer)
	if errors.Is(err, store.ErrNotFound) {
		return nil, fmt.Errorf("%s is %w", name, ErrMissing)
	} else if err != nil {
		return nil, err
	}
	a.fetched.Add(int64(n))
	return buffer[:n], nil
}

// load reads up to limit bytes of an object, and opens them.
func load[T any](ctx context.Context, a *archive, name string, limit int, open func(*object.Key, string, []byte) (T, error)) (T, error) {
	buffer := bufpool.Get(limit)
	defer bufpool.Put(buffer)
	stored, err := a.get(ctx, name, buffer)
	if err != nil {
		var none T
		return none, err
	}
	return open(a.key, name, stored)
}

func (a *archive) description(ctx context.Context, e entry) (object.Description, error) {
	return load(ctx, a, e.record(), object.MaxDescriptionSize, object.OpenDescription)
}

func (a *archive) record(ctx context.Context, name string) (object.Record, error) {
	return load(ctx, a, name, object.MaxRecordSize, object.OpenRecord)
}

func (a *archive) putRecord(ctx context.Context, name string, record object.Record) error {
	sealed, err := record.Seal(a.key, name)
	if err != nil {
		return err
	}
	return a.put(ctx, name, sealed)
}

// checkKey tries the key on the newest record that is intact.
func (a *archive) checkKey(ctx context.Context, entries []entry) error {
	for _, e := range slices.Backward(entries) {
		if _, err := a.description(ctx, e); !isLoss(err) {
			return err
		}
	}
	return nil
}

func (a *archive) leaf(ctx context.Context, place object.Place) (*object.Leaf, error) {
	return load(ctx, a, a.volume.Data(place, object.LeafKind), object.MaxLeafSize, object.OpenLeaf)
}

// leafIn returns an empty leaf for a region of zeroes.
func (a *archive) leafIn(ctx context.Context, root object.Root, region int) (*object.Leaf, error) {
	if place, ok := root.Leaf(region); ok {
		return a.leaf(ctx, place)
	}
	return emptyLeaf(), nil
}

func emptyLeaf() *object.Leaf { return &object.Leaf{Packs: map[object.ID]object.PackSize{}} }

// table reads only a pack's table.
func (a *archive) table(ctx context.Context, place object.Place) (*object.Pack, error) {
	return load(ctx, a, a.volume.Data(place, object.PackKind), object.MaxTableSize(object.RegionPages), object.OpenPack)
}

// withPack fetches a pack in one request, so that it cannot be replaced half-way. A leaf says how many pages to
// expect, but a slow collector may put back a pack with more, so that only sizes the first try.
func (a *archive) withPack(ctx context.Context, place object.Place, expectedPages int, use func(pack *object.Pack, bytes int) error) error {
	name := a.volume.Data(place, object.PackKind)
	buffer, err := a.fetching.take(ctx, object.MaxPackSize(expectedPages))
	if err != nil {
		return err
	}
	stored, err := a.get(ctx, name, buffer)
	if len(stored) == len(buffer) && expectedPages < object.RegionPages {
		a.fetching.give(buffer)
		return a.withPack(ctx, place, object.RegionPages, use)
	}
	defer a.fetching.give(buffer)
	if err != nil {
		return err
	}
	pack, err := object.OpenPack(a.key, name, stored)
	if err != nil {
		return err
	}
	return use(pack, len(stored))
}

// readPack visits the pages that a leaf takes from one pack.
func (a *archive) readPack(ctx context.Context, leaf *object.Leaf, place object.Place, visit func(object.Page)) error {
	return a.withPack(ctx, place, leaf.Packs[place.Maker].Pages, func(pack *object.Pack, _ int) error {
		return pack.Read(leaf.PagesOf(place.Maker), visit)
	})
}

// digests fills in the digests of the pages that a leaf takes from one pack.
func (a *archive) digests(ctx context.Context, leaf *object.Leaf, place object.Place, into *regionDigests) error {
	pack, err := a.table(ctx, place)
	if err != nil {
		return err
	}
	for _, page := range pack.Table {
		if leaf.Owners[page.Number] == place.Maker {
			into[page.Number] = page.Digest
		}
	}
	return pack.Require(leaf.PagesOf(place.Maker))
}

type regionDigests [object.RegionPages]object.Digest

// An inventory is the sizes of a region's objects, by their makers.
type inventory struct {
	leaves, packs map[object.ID]int64
}

// inventories lists a group, and returns the inventory of each region that has objects.
func (a *archive) inventories(ctx context.Context, group int) (map[int]inventory, error) {
	regions := map[int]inventory{}
	err := a.store.List(ctx, a.volume.Group(group), func(e store.Entry) {
		place, kind, ok := object.ParseData(group, e.Name)
		if !ok {
			return
		}
		if _, seen := regions[place.Region]; !seen {
			regions[place.Region] = inventory{map[object.ID]int64{}, map[object.ID]int64{}}
		}
		if kind == object.LeafKind {
			regions[place.Region].leaves[place.Maker] = e.Size
		} else {
			regions[place.Region].packs[place.Maker] = e.Size
		}
	})
	return regions, err
}
