package volume

import (
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// The writer of a copy stores each page once, at rising offsets. So the only garbage behind it is what failed writes
// left. While that is little, it can keep to a MapLimit: it forgets the map there, and leaves those segments alone.

// forgettable returns the offset below which the map may go, or zero if it is to stay.
func (l *logWriter) forgettable() int64 {
	const spareForGarbage = 4 // the inverse of its share
	m := l.committed.Load()
	if limit := l.options.MapLimit; limit == 0 || m.Origin.State != shardset.CopyUnfinished || l.catalog.Memory() <= limit {
		return 0
	}
	if spare := m.Capacity / 100 * int64(m.SparePercent) / int64(l.group.K); l.catalog.Overhang() > spare/spareForGarbage {
		return 0
	}
	return m.Origin.Copied
}

// forgetCopied follows a checkpoint. It takes the turn, so that no stripe comes in between.
func (l *logWriter) forgetCopied() error {
	below := l.forgettable()
	if below == 0 {
		return nil
	}
	return l.inTurn(func() error {
		l.catalog.Forget(below)
		return nil
	})
}

// forgetWhileLoading returns forgetCopied for a loader, which has yet to see what the replay needs of the map.
func (l *logWriter) forgetWhileLoading() func() error {
	lowestReplayed := sync.OnceValues(func() (lowest int64, err error) {
		_, _, replay := byRole(l.catalog.Listing())
		scout, lowest := loader{life: l.life, catalog: l.catalog}, int64(catalog.MaxPages)
		err = scout.replay(l.ctx, fromStart(replay), func(_ uint64, _ shardserver.Layout, changes catalog.Ops) error {
			lowest = min(lowest, changes.Lowest())
			return nil
		})
		return lowest * pageSize, err
	})
	return func() error {
		below := l.forgettable()
		if below == 0 {
			return nil
		}
		lowest, err := lowestReplayed()
		if err == nil {
			l.catalog.Forget(min(below, lowest))
		}
		return err
	}
}
