package backup

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A pack is sparse for a leaf that takes no more than one in so many of its pages.
const sparseRatio = 4

// maxCarried bounds the pages that toCarry picks. So a change of 1% sends at most 1% + 0.5% + 0.8% in pages.
func maxCarried(changed int) int { return changed/2 + object.RegionPages/object.MaxLeafPacks }

// toCarry picks the older packs whose pages should go into the new one, which keeps a restore from
// growing slower with each increment.
//
// The base's leaf had at most MaxLeafPacks, so the new pack makes one too many at worst. Then the least used
// goes, which cannot have more than an even share. Sparse packs go too, up to half as many pages as have changed.
func toCarry(leaf *object.Leaf, own object.ID) (makers []object.ID) {
	used := map[object.ID]int{}
	for maker, share := range leaf.Shares() {
		used[maker] = share.Count()
	}
	allowance, tooMany := used[own]/2, len(used) > object.MaxLeafPacks
	delete(used, own)
	leastUsedFirst := slices.SortedFunc(maps.Keys(used), func(a, b object.ID) int {
		return cmp.Or(cmp.Compare(used[a], used[b]), cmp.Compare(a, b))
	})
	for i, maker := range leastUsedFirst {
		if i == 0 && tooMany || used[maker] <= allowance && used[maker]*sparseRatio <= leaf.Packs[maker].Pages {
			makers = append(makers, maker)
			allowance -= used[maker]
		}
	}
	return makers
}
