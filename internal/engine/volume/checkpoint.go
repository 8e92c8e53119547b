package volume

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A restart replays at most about this much: 16 of the smallest segments (256 MiB), 8,192 stripes or 64
// segments. A large map stretches each, so that checkpoints stay a small part of what is written.
const (
	replaySegmentsOfData = 16
	replaySegmentCount   = 64
	bytesPerReplayRecord = 2048
	writesPerCheckpoint  = 32
)

// replayExceeds needs mu held.
func (v *Volume) replayExceeds(times, checkpointCost int64) bool {
	s, replay := v.sizing, v.catalog.replay
	if replay.length < times*writesPerCheckpoint*(checkpointCost-s.padding) && replay.segments < times*segmentsPerVolume {
		return false
	}
	return replay.length >= times*replaySegmentsOfData*s.scale/s.k ||
		replay.records >= times*s.scale/bytesPerReplayRecord ||
		replay.segments >= times*replaySegmentCount
}

func (v *Volume) checkpointDue() bool {
	return v.replayExceeds(1, v.dirtyCheckpointCost()) && v.room() >= v.wholeCheckpointCost()
}

// checkpointOverdue holds writes back, so that the replay stays bounded however busy the volume is.
func (v *Volume) checkpointOverdue() bool { return v.replayExceeds(4, v.wholeCheckpointCost()) }

type checkpointKind int

const (
	// incremental adds the leaves that changed to the checkpoint, unless it has grown enough to be replaced.
	incremental checkpointKind = iota
	whole
)

// checkpoint stores the map in the log, chunk by chunk, while writes go on. A leaf may so be taken later than
// the point that the replay starts from, which is harmless: replaying a stripe twice changes nothing.
func (v *Volume) checkpoint(kind checkpointKind) error {
	var (
		replayFrom uint64
		tables     []*segment
	)
	err := v.inTurn(func() error {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.log.tail, replayFrom = nil, v.log.nextNumber
		if v.checkpointBloated() {
			kind = whole
		}
		tables = slices.DeleteFunc(slices.Clone(v.catalog.segments), func(s *segment) bool {
			return s.Kind != shardset.DataSegment || kind == incremental && !v.catalog.replays(s)
		})
		return nil
	})

	var ch chunk
	for nextLeaf := int64(0); err == nil && nextLeaf < maxLeaves; {
		ch = chunk{ch.payload[:0], ch.outline[:0]}
		for room := true; room && nextLeaf < maxLeaves; {
			v.mu.Lock()
			if len(tables) > 0 {
				ch.addTable(tables[0])
				tables = tables[1:]
			} else {
				nextLeaf = v.takeLeaf(&ch, nextLeaf, kind)
			}
			room = !ch.full(v.sizing)
			v.mu.Unlock()
		}
		if len(ch.payload) > 0 {
			err = v.inTurn(func() error { return v.append(v.newDraft(shardset.CheckpointSegment, ch.descriptor(), ch.payload)) })
		}
	}
	if err != nil {
		return err
	}
	return v.dropAndCommit(func(c *catalog) {
		c.checkpointed(replayFrom)
		c.drop(func(s *segment) bool {
			return kind == whole && s.Kind == shardset.CheckpointSegment && s.ID.Number < replayFrom
		})
	})
}

// takeLeaf adds the next leaf that the checkpoint needs, and returns where to look for the one after.
func (v *Volume) takeLeaf(ch *chunk, from int64, kind checkpointKind) int64 {
	for number, l := range v.catalog.pages.leaves(from, maxLeaves) {
		// An emptied leaf is stored even in a whole checkpoint: until that is finished, the old one is read too.
		if l.dirty || kind == whole && len(l.entries) > 0 {
			ch.addLeaf(v.catalog, number, l)
			v.catalog.pages.markClean(l)
			return number + 1
		}
	}
	return maxLeaves
}

// checkpointBloated reports whether starting afresh would be better than adding more. It needs mu held.
func (v *Volume) checkpointBloated() bool {
	size, count := v.dirtyCheckpointCost(), int64(0)
	for _, s := range v.catalog.segments {
		if s.Kind == shardset.CheckpointSegment {
			size, count = size+s.Length+v.sizing.perFile, count+1
		}
	}
	cost := v.wholeCheckpointCost()
	return size > cost+cost/2 || count > replaySegmentCount+4*cost/v.sizing.cost(v.sizing.stripePages)
}
