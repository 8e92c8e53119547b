package volume

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const monitorInterval = time.Second

// monitor asks every shard for its state until the volume ends. That also tells reads which shards are back.
func (v *Volume) monitor(epoch uint64) {
	for pause.For(v.life, monitorInterval) == nil {
		view := v.group.Look(v.life, v.group.All(), shardset.Brief)
		if v.options.ReadOnly {
			continue
		}
		if view.Promised.Epoch > epoch {
			v.end(ErrFenced)
			return
		}
		v.noteShards(view)
		v.collect()
	}
}

// noteShards has the log take back shards that are fit again. It leaves none out: only a failed write does that.
func (v *Volume) noteShards(view shardset.View) {
	fit := view.Writable() & v.group.Prompt() & view.Where(func(s shardset.Shard) bool { return !s.Full })
	v.mu.Lock()
	defer v.mu.Unlock()
	v.noteDisks(view)
	members := v.settings.Members(view)
	v.degraded = members != v.group.All()
	if fit&^members != 0 && fit.Count() >= v.minWriteShards && !v.closing {
		v.wantsRegroup, v.open.flushed = true, true
		v.flusher.ring()
	}
}
