package volume

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// This file rations a shard's space. As room runs out the cleaner starts, then writes wait, then trims do.
// What is left is the cleaner's, so a full volume can always be trimmed and cleaned. All need Volume.mu held.

func (v *Volume) used() int64 {
	c := v.catalog
	return c.length + c.overhang + int64(len(c.segments))*v.sizing.perFile + c.dropped - v.deleted
}

func (v *Volume) room() int64 { return min(v.sizing.budget, v.diskSize) - v.used() }

func (v *Volume) wholeCheckpointCost() int64 {
	return v.sizing.checkpointCost(v.catalog.pages.whole, v.catalog.stripes)
}

func (v *Volume) dirtyCheckpointCost() int64 {
	return v.sizing.checkpointCost(v.catalog.pages.dirty, v.catalog.replay.records)
}

// passRoom is what one pass of the cleaner may write: the pages of the longest segment.
func (v *Volume) passRoom() int64 { return v.sizing.segment + v.sizing.cost(v.sizing.stripePages) }

func (v *Volume) trimFloor() int64 {
	return v.wholeCheckpointCost() + v.passRoom() + 4*v.sizing.padding
}

// writeFloor also covers the two batches that are admitted and not yet stored.
func (v *Volume) writeFloor() int64 {
	return v.trimFloor() + 2*v.sizing.cost(v.sizing.stripePages) + v.sizing.scale/4/v.sizing.k
}

func (v *Volume) pressed() bool { return v.room() < v.writeFloor()+v.sizing.segment }

// noteDisks follows disks that are smaller than the budget. Writes go on while any w of them have room.
func (v *Volume) noteDisks(view shardset.View) {
	var sizes []int64
	for i := range view.Writable().Each() {
		sizes = append(sizes, view.Shards[i].UsedBytes+view.Shards[i].FreeBytes)
	}
	if len(sizes) >= v.minWriteShards {
		slices.Sort(sizes)
		v.diskSize = sizes[len(sizes)-v.minWriteShards]
		v.changed.broadcast()
	}
}
