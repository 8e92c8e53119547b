package volume

import (
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
)

// A checkpointer stores items of the map in the log, a slice at a time, while writes go on in between.
type checkpointer struct {
	log *logWriter
	// replayFrom and unsaved are those of the checkpoint under way.
	replayFrom uint64
	unsaved    *catalog.Sweep
}

func (c *checkpointer) begin() error {
	return c.log.inTurn(func() error {
		c.replayFrom = c.log.endSegment()
		c.unsaved = catalog.Unsaved(c.replayFrom)
		return nil
	})
}

// extend reports whether the checkpoint is ready to finish.
func (c *checkpointer) extend(chunks int) (bool, error) {
	err := c.writeSlice(c.unsaved, chunks)
	return c.unsaved.Done(), err
}

// finish commits the checkpoint, so that a restart replays only what came after its beginning.
func (c *checkpointer) finish() error {
	defer c.log.space.checkpointDone()
	if err := c.log.dropDead(func() { c.log.catalog.Checkpointed(c.replayFrom) }); err != nil {
		return err
	}
	return c.log.forgetCopied()
}

// relocate stores again what is needed of some checkpoint segments, as it is now.
func (c *checkpointer) relocate(numbers ...uint64) error {
	for sweep := catalog.HomedIn(numbers...); !sweep.Done(); {
		if err := c.writeSlice(sweep, ledger.SliceChunks); err != nil {
			return err
		}
	}
	return nil
}

// writeSlice keeps the turn, so that its chunks share a segment. It ends that, since a tail must never be dropped.
func (c *checkpointer) writeSlice(sweep *catalog.Sweep, chunks int) error {
	return c.log.inTurn(func() error {
		var chunk catalog.Chunk
		sizes := c.log.space.sizes()
		for i := range chunks {
			if c.log.catalog.Fill(&chunk, sweep, sizes.ChunkIsFull); len(chunk.Payload) == 0 {
				break
			}
			if i == 0 {
				defer c.log.endSegment()
			}
			if err := c.log.append(c.log.draftChunk(&chunk)); err != nil {
				return err
			}
		}
		return nil
	})
}
