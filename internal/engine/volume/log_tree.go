package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A treeChange takes, deletes or reverts to a snapshot.
type treeChange struct {
	next func(*shardset.Manifest) (lineage.Tree, error)
	// also, if set, changes more in the same commit.
	also func(*shardset.Manifest)
	// frees means that it keeps the latest stamp, and so can come between two tries of a stripe that needs its space.
	frees bool
}

// An errand is a change for whoever has the turn to make.
type errand struct {
	do   func() error
	done chan struct{}
}

// changeTree takes the turn itself. A change that is refused, or whose caller has left by then, leaves all as it was.
func (l *logWriter) changeTree(caller context.Context, change treeChange) (tree lineage.Tree, refusal error) {
	if l.committed.Load().Tree.IsZero() {
		if err := l.prepareForStamps(); err != nil {
			return tree, err
		}
	}
	commit := func() error {
		if tree, refusal = change.next(&l.committed.Load().Manifest); refusal == nil {
			refusal = context.Cause(caller)
		}
		if refusal != nil {
			return nil
		}
		// Whoever has an older manifest then finds no stripe that needs this one.
		l.endSegment()
		return l.persist(l.ctx, func() error {
			if refusal != nil {
				return l.tryCommit(shardset.DataSegment, nil) // some shards may have taken it
			}
			err := l.tryCommit(shardset.DataSegment, func(m *shardset.Manifest) {
				if m.Tree = tree; change.also != nil {
					change.also(m)
				}
			})
			if metFullDisk(err) && !change.frees {
				refusal = fmt.Errorf("%w: they have no room for a longer list of snapshots", ErrNoSpace)
			}
			return err
		})
	}
	var errands chan errand
	if change.frees {
		errands = l.errands
	}
	if err := l.inTurnOr(errands, commit); err != nil {
		return lineage.Tree{}, err
	}
	return tree, refusal
}

func metFullDisk(err error) bool {
	failure, ok := errors.AsType[*shardset.UnavailableError](err)
	return ok && failure.Reasons.Has(shardserver.ErrDiskFull)
}

// freeSnapshots makes a deletion that waits for the turn, for a stripe that has found the disks full.
func (l *logWriter) freeSnapshots(stuck *draft) {
	select {
	case e := <-l.errands:
		if err := e.do(); err != nil {
			l.end(err)
		}
		close(e.done)
	default:
	}
	// The maintainer may be waiting for the turn too. A chunk needs the map to stay as it is.
	for stuck.kind == shardset.DataSegment && l.catalog.Untidy() {
		l.catalog.Prune()
	}
}

func (l *logWriter) prepareForStamps() error {
	shape := l.shapeOf(l.committed.Load().Manifest)
	before := ledger.NewSizes(shape).Budget
	shape.Stamped = true
	if _, disk := l.space.disk(); ledger.NewSizes(shape).Budget > max(before, disk) {
		return fmt.Errorf("%w: with this code and so little spare space, snapshots need %s on each, also once they are deleted",
			ErrNoSpace, size.Format(ledger.NewSizes(shape).Budget))
	}
	return l.enable(feature.Snapshots)
}

// enable makes one attempt, and does not keep the turn meanwhile: writes need fewer shards than it does.
func (l *logWriter) enable(features feature.Set) error {
	var authority shardserver.Authority
	err := l.inTurn(func() error {
		// Regrouping catches up with repairs that have replaced a shard.
		l.writeSet.broken = true
		err := l.commit(nil)
		authority = l.writeSet.authority
		return err
	})
	if err != nil {
		return err
	}
	return l.group.Enable(l.ctx, authority, features)
}
