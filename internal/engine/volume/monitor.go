package volume

import (
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const monitorInterval = time.Second

// monitor asks every shard for its state until the volume ends. That also tells reads which shards are back.
func monitor(l *life, w *writer) {
	var troubled shardset.Mask
	for pause.For(l.ctx, monitorInterval) == nil {
		began := time.Now()
		view := l.group.Look(l.ctx, l.group.All(), shardset.Brief)
		if l.Err() != nil {
			return
		}
		troubled = logChanges(l.options.Log, view, troubled)
		if w != nil {
			w.noteShards(began, view)
		}
	}
}

// logChanges logs the shards that were lost or regained since the last look, and returns those in trouble now.
func logChanges(log logr.Logger, view shardset.View, before shardset.Mask) (troubled shardset.Mask) {
	for i, reason := range view.Reasons() {
		if reason == nil && view.Shards[i].Full {
			reason = shardserver.ErrDiskFull
		}
		if reason != nil {
			troubled |= shardset.MaskOf(i)
		}
		switch {
		case troubled.Has(i) == before.Has(i):
		case reason != nil:
			log.Info("Lost a shard", "shard", i, "reason", reason.Error())
		default:
			log.Info("A shard is back", "shard", i)
		}
	}
	return troubled
}
