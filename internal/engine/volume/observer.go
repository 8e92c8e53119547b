package volume

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// An observer finds where the log ends, for a read-only volume. It takes one look at a time.
type observer struct {
	*life
	// began is when the last look did, and failed is true if it did.
	began  time.Time
	failed bool
}

// look has load take in the latest manifest, and starts again while a writer drops what that needs.
func (o *observer) look(ctx context.Context, load func(shardset.Settlement) error) error {
	for {
		settled, err := o.observe(ctx)
		if err == nil {
			err = load(settled)
		}
		if o.failed = err != nil; !errors.Is(err, shardset.ErrDropped) {
			return err
		}
	}
}

func (o *observer) observe(ctx context.Context) (shardset.Settlement, error) {
	g := o.group
	o.began = time.Now()
	quorum, likely := shardset.Quorum{Size: g.K, Purpose: "reading"}, g.Prompt()
	if o.failed {
		// The shard that was too slow may be the one with the last stripe. Without it the rest may agree on an earlier end.
		likely = g.All()
	}
	if o.options.AcceptLoss {
		quorum, likely = shardset.Quorum{Size: 1, Purpose: "salvaging", AcceptLoss: true}, g.All()
	}
	settled, err := g.Observe(ctx, g.Gather(ctx, likely, g.K, shardset.Inventory), quorum)
	if err != nil && likely != g.All() {
		settled, err = g.Observe(ctx, g.Look(ctx, g.All(), shardset.Inventory), quorum)
	}
	return settled, cmp.Or(err, o.options.mayOpen(settled.Manifest))
}
