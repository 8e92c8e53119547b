package volume

import "github.com/ecvolume/ecvolume/internal/engine/shardset"

// dropAndCommit drops segments from the catalog, and deletes them once that is committed.
func (v *Volume) dropAndCommit(drop func(*catalog)) error {
	err := v.inTurn(func() error {
		v.mu.Lock()
		drop(v.catalog)
		v.mu.Unlock()
		return v.commit(nil)
	})
	if err == nil {
		v.collect()
	}
	return err
}

// collect deletes garbage from the shards that answer. The monitor tries the others again.
// It needs no turn, since the log may be waiting for the space that it frees.
func (v *Volume) collect() {
	v.mu.Lock()
	shards, manifest, deletable := v.uncollected&v.group.Responsive(), v.settings, v.deletable
	v.mu.Unlock()
	if shards == 0 {
		return
	}
	results := v.group.Collect(v.life, shards, manifest.Watermark.Epoch, manifest)

	v.mu.Lock()
	defer v.mu.Unlock()
	pending := v.uncollected &^ results.OK()
	if (v.writeSet&^pending).Count() >= v.minWriteShards && deletable > v.deleted {
		v.deleted = deletable
		v.changed.broadcast()
		v.cleaner.ring()
	}
	if deletable == v.deletable {
		v.uncollected = pending
	}
}

// countOverhang charges each segment with what the shards hold past its settled length.
func (c *catalog) countOverhang(view shardset.View) {
	for _, s := range c.segments {
		longest := s.Length
		for _, shard := range view.Shards {
			longest = max(longest, shard.Holding(s.ID).Length)
		}
		c.addOverhang(s, longest-s.Length)
	}
}
