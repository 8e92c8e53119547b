package backup

import (
	"context"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A pack is compacted once it has more than one dead page for so many live ones. A larger
// number would free space sooner, and send as many pages again for each page freed.
const livePerDead = 4

// A sweep collects the garbage of one region.
type sweep struct {
	*collector
	region       int
	found        inventory
	neededLeaves map[object.ID]bool
}

// A need is what the leaves take from one pack.
type need struct {
	pages object.PageSet
	// held is the most pages that a leaf saw in it.
	held int
}

func (s *sweep) place(maker object.ID) object.Place {
	return object.Place{Region: s.region, Maker: maker}
}

// run leaves alone what an unfinished backup has made.
func (s *sweep) run(ctx context.Context, unfinished map[object.ID]bool) error {
	for maker, size := range s.found.leaves {
		if !unfinished[maker] && !s.neededLeaves[maker] {
			if err := s.remove(ctx, maker, object.LeafKind, size); err != nil {
				return err
			}
		}
	}
	needs, err := s.needs(ctx)
	if isLoss(err) {
		s.skipped.Add(1)
		return nil
	} else if err != nil {
		return err
	}
	var loss bool
	for maker, size := range s.found.packs {
		need, needed := needs[maker]
		switch {
		case unfinished[maker]:
			continue
		case needed:
			err = s.compact(ctx, maker, need, size)
		default:
			err = s.remove(ctx, maker, object.PackKind, size)
		}
		if isLoss(err) {
			loss = true
		} else if err != nil {
			return err
		}
	}
	if loss {
		s.skipped.Add(1)
	}
	return nil
}

func (s *sweep) needs(ctx context.Context) (map[object.ID]need, error) {
	needs := map[object.ID]need{}
	for maker := range s.neededLeaves {
		leaf, err := s.archive.leaf(ctx, s.place(maker))
		if err != nil {
			return nil, err
		}
		for maker, share := range leaf.Shares() {
			needs[maker] = need{needs[maker].pages.Union(*share), max(needs[maker].held, leaf.Packs[maker].Pages)}
		}
	}
	return needs, nil
}

func (s *sweep) remove(ctx context.Context, maker object.ID, kind object.Kind, size int64) error {
	err := s.archive.store.Delete(ctx, s.archive.volume.Data(s.place(maker), kind))
	if err == nil {
		s.freed.Add(size)
	}
	return err
}

// compact replaces a pack that has too many dead pages by one with only the live ones.
func (s *sweep) compact(ctx context.Context, maker object.ID, need need, size int64) error {
	live := need.pages.Count()
	worthwhile := func(held int) bool { return (held-live)*livePerDead > live }
	if !worthwhile(need.held) {
		return nil
	}
	current, err := s.archive.table(ctx, s.place(maker))
	if err != nil || !worthwhile(len(current.Table)) {
		return err
	}
	buffer, err := s.archive.building.take(ctx, object.MaxPackSize(live))
	if err != nil {
		return err
	}
	defer s.archive.building.give(buffer)
	name := s.archive.volume.Data(s.place(maker), object.PackKind)
	smaller := object.NewPackWriter(s.archive.key, name, live, buffer)
	err = s.archive.withPack(ctx, s.place(maker), len(current.Table), func(pack *object.Pack, _ int) error {
		return pack.Read(need.pages, smaller.Add)
	})
	if err != nil {
		return err
	}
	sealed := smaller.Finish()
	if err = s.archive.put(ctx, name, sealed); err == nil {
		s.freed.Add(size - int64(len(sealed)))
	}
	return err
}
