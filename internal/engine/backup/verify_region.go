package backup

import (
	"context"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A regionCheck checks leaves of one region, and reads each of their packs once.
type regionCheck struct {
	archive *archive
	region  int
	packs   map[object.ID]packCheck
}

type packCheck struct {
	// intact has the pages that match their digests.
	intact object.PageSet
	err    error
}

func (c regionCheck) leaf(ctx context.Context, maker object.ID) error {
	leaf, err := c.archive.leaf(ctx, object.Place{Region: c.region, Maker: maker})
	if err != nil {
		return err
	}
	for maker, share := range leaf.Shares() {
		place := object.Place{Region: c.region, Maker: maker}
		pack, checked := c.packs[maker]
		if !checked {
			pack = c.pack(ctx, place, leaf.Packs[maker].Pages)
			c.packs[maker] = pack
		}
		if pack.err != nil {
			return pack.err
		}
		if share.Without(pack.intact) != (object.PageSet{}) {
			return fmt.Errorf("%s is %w: a page is absent, or does not match its digest", c.archive.volume.Data(place, object.PackKind), ErrDamaged)
		}
	}
	return nil
}

func (c regionCheck) pack(ctx context.Context, place object.Place, expectedPages int) (check packCheck) {
	check.err = c.archive.withPack(ctx, place, expectedPages, func(pack *object.Pack, _ int) error {
		return pack.Read(pack.Held, func(page object.Page) {
			if object.DigestOf(page.Data) == page.Digest {
				check.intact.Add(page.Number)
			}
		})
	})
	return check
}
