package volume

import (
	"context"
	"errors"
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// life is what the parts of an open volume have in common: its shards, its options and its end.
type life struct {
	group   *shardset.Group
	options Options

	ctx        context.Context // its cause is why the volume ended
	end        context.CancelCauseFunc
	background sync.WaitGroup
}

// Done is closed once the volume has ended.
func (l *life) Done() <-chan struct{} { return l.ctx.Done() }

// Err returns why the volume ended, or nil.
func (l *life) Err() error { return context.Cause(l.ctx) }

// finish ends the volume, and waits for its goroutines.
func (l *life) finish(cause error) {
	l.end(cause)
	l.background.Wait()
}

func (l *life) sizesFor(manifest shardset.Manifest) ledger.Sizes {
	return ledger.NewSizes(l.shapeOf(manifest))
}

func (l *life) shapeOf(manifest shardset.Manifest) ledger.Shape {
	return ledger.Shape{
		N: l.group.N, K: l.group.K, SubSymbols: l.group.SubSymbols,
		Capacity: manifest.Capacity, SparePercent: manifest.SparePercent, Scale: l.options.Scale, Stamped: !manifest.Tree.IsZero(),
	}
}

// persist repeats an attempt while it fails for want of shards, and shows in Waits what it waits for.
func (l *life) persist(ctx context.Context, attempt func() error) error {
	wait := l.options.Waits.begin()
	defer wait.end()
	retry := shardset.Retry{Patience: l.options.Patience}
	return retry.Do(ctx, func() error {
		err := attempt()
		if err != nil && l.Err() != nil {
			return l.Err()
		}
		if shardset.IsUnavailable(err) {
			wait.explain(err)
		}
		return err
	})
}

// givesUpOn reports whether an error means that data is gone, as opposed to out of reach for now.
func (l *life) givesUpOn(err error) bool {
	return errors.Is(err, ErrLost) || l.options.AcceptLoss && shardset.Conclusive(err)
}
