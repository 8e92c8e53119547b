package volume

import (
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A collector deletes from the shards what committed manifests have dropped.
// It needs no turn, since the log may be waiting for the space that it frees.
type collector struct {
	*life
	space *space

	mu sync.Mutex
	// latest is the last commitment that could make garbage, and pending the shards that may still hold it.
	latest  *commitment
	pending shardset.Mask
}

// noteCommit also looks at a new write set, whose shards may have been away when garbage was deleted.
func (c *collector) noteCommit(now *commitment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.latest == nil || now.dropped > c.latest.dropped || now.WriteSet != nil && !slices.Equal(now.WriteSet, c.latest.WriteSet) {
		c.latest, c.pending = now, c.group.All()
	}
}

// run tries again, until the volume ends, on shards that missed a collection.
func (c *collector) run() {
	for more := true; more; more = pause.For(c.ctx, monitorInterval) == nil {
		c.collect()
	}
}

// collect asks the shards that answer, and the whole write set: a member that stalls now and then still takes every
// stripe, and space is free only once the members have deleted.
func (c *collector) collect() {
	c.mu.Lock()
	latest, pending := c.latest, c.pending
	c.mu.Unlock()
	asked := pending & (c.group.Responsive() | latest.members)
	if asked == 0 {
		return
	}
	done := c.group.Collect(c.ctx, asked, latest.Watermark.Epoch, latest.Manifest).OK()

	c.mu.Lock()
	if pending &^= done; latest == c.latest {
		c.pending &= pending
		pending = c.pending
	}
	c.mu.Unlock()
	if (latest.members &^ pending).Count() >= latest.MinWriteShards {
		c.space.noteDeleted(latest.dropped)
	}
}
