package object

import (
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

const (
	// MaxLeafPacks is the most packs that one region of a backup is spread over.
	MaxLeafPacks = 128
	// MaxLeafSize allows 3 bytes for each page, and 16 for each pack.
	MaxLeafSize = 16 << 10
)

// A Leaf says which pack holds each page of a region. It does not say where in the pack, so a pack
// can be written again without its dead pages, and no leaf changes.
type Leaf struct {
	// Owners has the maker of each page's pack, or zero for a page of zeroes.
	Owners [RegionPages]ID
	// Packs has an entry for each owner.
	Packs map[ID]PackSize
}

// A PackSize is what a pack held when it was last looked at. It may have lost dead pages since.
type PackSize struct{ Pages, Bytes int }

// Shares returns the pages that come from each pack.
func (l *Leaf) Shares() map[ID]*PageSet {
	shares := map[ID]*PageSet{}
	var share *PageSet
	for page, owner := range &l.Owners {
		if page == 0 || owner != l.Owners[page-1] {
			if share = shares[owner]; share == nil {
				share = new(PageSet)
				shares[owner] = share
			}
		}
		share.Add(page)
	}
	delete(shares, 0)
	return shares
}

// PagesOf returns the pages that come from one pack, or for zero the pages of zeroes.
func (l *Leaf) PagesOf(maker ID) (pages PageSet) {
	for page, owner := range &l.Owners {
		if owner == maker {
			pages.Add(page)
		}
	}
	return pages
}

// Seal returns the leaf as an object.
func (l *Leaf) Seal(key *Key, name string) []byte {
	content := encodeOwners(l.Owners[:])
	for _, maker := range slices.Sorted(maps.Keys(l.Shares())) {
		content = wire.Append(content, l.Packs[maker].Pages, l.Packs[maker].Bytes)
	}
	return seal(key, name, content)
}

// OpenLeaf reads what Seal returned, and overwrites it.
func OpenLeaf(key *Key, name string, stored []byte) (*Leaf, error) {
	frames, err := openFrames(key, name, stored)
	if err != nil {
		return nil, err
	}
	content, err := frames.next(MaxLeafSize)
	if err != nil {
		return nil, err
	}
	leaf, r := &Leaf{Packs: map[ID]PackSize{}}, wire.NewReader(content)
	readOwners(r, leaf.Owners[:])
	for _, maker := range slices.Sorted(maps.Keys(leaf.Shares())) {
		leaf.Packs[maker] = PackSize{int(r.Int(RegionPages)), int(r.Int(int64(MaxPackSize(RegionPages))))}
	}
	if r.Err() != nil || r.More() || len(leaf.Packs) > MaxLeafPacks {
		return nil, frames.damaged("it is no leaf")
	}
	return leaf, nil
}
