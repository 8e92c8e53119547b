package volume

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// leaseTime is how long a writer reads without word that it is still the writer. A look that silent shards hold up
// takes a QuickLimit, so the monitor renews it with a look to spare.
const leaseTime = 3*shardset.QuickLimit + monitorInterval

// A lease stops the reads of a writer that is cut off with too few shards to learn that it was superseded.
type lease struct {
	*life
	epoch uint64
	// renewed is when the last question began whose answers showed no later writer.
	renewed atomic.Pointer[time.Time]

	looking sync.Mutex
	// refusal is why the last look did not renew it.
	refusal atomic.Pointer[error]
}

// quorum overlaps every write set that there can be, whatever w its writer has.
func (l *lease) quorum() shardset.Quorum {
	return shardset.Quorum{Size: min(l.group.K, l.group.N-l.group.K+1), Purpose: "knowing that there is no later writer"}
}

func (l *lease) renew(began time.Time) {
	for {
		last := l.renewed.Load()
		if last != nil && last.After(began) || l.renewed.CompareAndSwap(last, &began) {
			return
		}
	}
}

// note takes in a look, and ends the volume if that shows a later writer.
func (l *lease) note(began time.Time, view shardset.View) error {
	if view.Promised.Epoch > l.epoch {
		l.end(ErrFenced)
		return ErrFenced
	}
	if err := l.group.Require(view.Voters(), l.quorum(), view.Reasons()); err != nil {
		l.refusal.Store(&err)
		return err
	}
	l.renew(began)
	return nil
}

// check returns an UnavailableError if reads have to wait. After a pause of the whole process it is ahead of the monitor.
func (l *lease) check(ctx context.Context) error {
	began := time.Now()
	if began.Sub(*l.renewed.Load()) < leaseTime {
		return nil
	}
	if l.looking.TryLock() {
		defer l.looking.Unlock()
		return l.note(began, l.group.Gather(ctx, l.group.Prompt(), l.quorum().Size, shardset.Brief))
	}
	if refusal := l.refusal.Load(); refusal != nil {
		return *refusal
	}
	return l.group.Unavailable(nil, "%v", errSlow)
}
