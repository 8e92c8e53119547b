package backup

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

// batchObjects is how many objects a collector lists before it judges them. Each batch reads every root again.
const batchObjects = 50_000

// A collector removes what no backup needs. A page that none needs is never needed again, since a backup takes
// pages only from a base that is there. So collectors need no lock, and one that was stopped for a year may still go on.
type collector struct {
	archive        *archive
	freed, skipped atomic.Int64
}

func (a *archive) collect(ctx context.Context) (removal Removal, err error) {
	c, sentBefore := &collector{archive: a}, a.sent.Load()
	entries, err := a.entries(ctx)
	if err == nil {
		err = c.collectData(ctx)
	}
	// The last record of a deleted backup goes last, so that a deletion that is interrupted can be asked for again.
	for _, e := range entries {
		if e.state == Unfinished {
			removal.UnfinishedBackups++
		} else if e.state == Deleting && err == nil {
			err = a.store.Delete(ctx, e.record())
		}
	}
	if err == nil {
		err = a.store.Sweep(ctx, a.volume.Records())
	}
	removal.FreedBytes, removal.SentBytes, removal.SkippedRegions = c.freed.Load(), a.sent.Load()-sentBefore, c.skipped.Load()
	return removal, err
}

func (c *collector) collectData(ctx context.Context) error {
	var groups []int
	err := c.archive.store.List(ctx, c.archive.volume.Groups(), func(e store.Entry) {
		if group, ok := object.ParseGroup(e.Name); ok && e.Dir {
			groups = append(groups, group)
		}
	})
	if err != nil {
		return err
	}
	var batch []*sweep
	objects := 0
	for _, group := range groups {
		if err := c.archive.store.Sweep(ctx, c.archive.volume.Group(group)); err != nil {
			return err
		}
		inventories, err := c.archive.inventories(ctx, group)
		if err != nil {
			return err
		}
		for region, found := range inventories {
			batch = append(batch, &sweep{collector: c, region: region, found: found})
			objects += len(found.leaves) + len(found.packs)
		}
		if objects >= batchObjects {
			if err := c.collectBatch(ctx, batch); err != nil {
				return err
			}
			batch, objects = nil, 0
		}
	}
	return c.collectBatch(ctx, batch)
}

// collectBatch looks at the backups only after the objects were listed, so the maker of each had begun by then.
func (c *collector) collectBatch(ctx context.Context, batch []*sweep) error {
	if len(batch) == 0 {
		return nil
	}
	unfinished, err := c.mark(ctx, batch)
	if err != nil {
		return err
	}
	return forEach(ctx, batch, func(ctx context.Context, _ int, s *sweep) error { return s.run(ctx, unfinished) })
}

// mark tells each region which leaves are in a root, and returns the unfinished backups.
func (c *collector) mark(ctx context.Context, batch []*sweep) (unfinished map[object.ID]bool, _ error) {
	var last []entry
	var loss error
	for range attempts {
		entries, err := c.archive.entries(ctx)
		if err != nil {
			return nil, err
		}
		// A record that is lost may have been deleted since the listing. Then the next one differs.
		if loss != nil && slices.Equal(entries, last) {
			return nil, loss
		}
		if unfinished, err = c.markAll(ctx, batch, entries); !isLoss(err) {
			return unfinished, err
		}
		last, loss = entries, err
	}
	return nil, errBusy
}

func (c *collector) markAll(ctx context.Context, batch []*sweep, entries []entry) (unfinished map[object.ID]bool, _ error) {
	for _, s := range batch {
		s.neededLeaves = map[object.ID]bool{}
	}
	unfinished = map[object.ID]bool{}
	for _, e := range entries {
		if e.state == Deleting {
			continue
		}
		record, err := c.archive.record(ctx, e.record())
		if isLoss(err) {
			return nil, fmt.Errorf("delete %s first, since what it needs is unknown: %w", e, err)
		} else if err != nil {
			return nil, err
		}
		unfinished[e.ID] = e.state == Unfinished
		for _, s := range batch {
			if place, ok := record.Root.Leaf(s.region); ok {
				s.neededLeaves[place.Maker] = true
			}
		}
	}
	return unfinished, nil
}
