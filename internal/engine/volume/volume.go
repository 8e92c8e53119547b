// Package volume is the block engine: a disk made of a log of immutable, erasure-coded stripes.
//
// A writer is made of parts, each with its own state:
//
//	buffer        gathers writes into batches, and sends each to the log
//	logWriter     appends stripes and commits manifests; only then does the catalog's map point there
//	space         holds the ledger, which allows writes and plans maintenance
//	maintainer    carries that out, through the cleaner and the checkpointer
//	collector     deletes what a manifest has dropped
//	reader        reads through the buffer and the map
//
// A read-only volume has a reader, and a follower or a pager. Locks nest in the order: the log's turn, buffer, space, catalog.
// Only the turn is held while waiting for a shard.
package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

var (
	// ErrFenced means that another writer has taken the volume. It is final.
	ErrFenced = shardserver.ErrFenced
	// ErrLost means that a range cannot be read from the shards, although all of them answer.
	ErrLost = shardset.ErrLost
	// ErrClosed means that Close was called.
	ErrClosed = errors.New("the volume is closed")
	// ErrReadOnly means that the volume was opened only for reading.
	ErrReadOnly = errors.New("the volume is open read-only")
	// ErrOutOfRange means that a request reaches outside the volume.
	ErrOutOfRange = errors.New("outside the volume")
	// ErrNoSpace means that the shards' disks stayed too full for longer than the Patience.
	ErrNoSpace = errors.New("the shards' disks are full")
)

const pageSize = shardset.PageSize

// A Range is some bytes of the volume.
type Range = catalog.Range

// A Scale lets a test reach segments and checkpoints with little data.
type Scale = ledger.Scale

// ShardBytes returns the most that one shard's segments take: its part of the capacity, of the spare space,
// and of a fixed reserve of 128 MiB.
func ShardBytes(capacity int64, k, sparePercent int) int64 {
	return Scale(0).ShardBytes(capacity, k, sparePercent)
}

// Options says how to open a volume.
type Options struct {
	// ReadOnly fences nobody, and changes nothing on the shards. It sees all that was flushed before Open,
	// and beside a live writer it may see later writes too.
	ReadOnly bool
	// Follow makes a read-only volume see all that was flushed a second or more before each read.
	Follow bool
	// Generation is the attachment's. One below the shards' gives ErrFenced, and zero takes theirs.
	Generation uint32
	// MaxGeneration, if set, gives ErrFenced if the shards' generation is above it. So a writer without one of its own
	// does not fence an attachment that came after it was started.
	MaxGeneration *uint32
	// Succession, if set, gives ErrInterrupted unless the volume's last writer was one of it, or it is new.
	Succession Succession
	// MinWriteShards, if set, replaces the stored w.
	MinWriteShards int
	// Patience is how long to wait for missing shards or for space. Zero is for ever.
	// A writer whose log runs out of patience ends.
	Patience time.Duration
	// AcceptLoss opens a volume, read-only, from whatever shards there are. For a writer, see Recover.
	AcceptLoss bool
	// CopyOf is the snapshot that the volume is to be made a copy of. See BeginCopy.
	CopyOf SnapshotID
	// MapLimit, if set, keeps about that many bytes of the map in memory, for a caller who goes through the volume once.
	// A reader loads it a window at a time, and keeps half as much again of tables. The writer of a copy forgets what is
	// below Origin.Copied, and is good only for WriteCopy.
	MapLimit int64
	// Waits, if set, is kept up to date from the start of Open.
	Waits *Waits
	Scale Scale
	Log   logr.Logger
}

// A Volume is an open volume. It is safe for concurrent use.
type Volume struct {
	*life
	reader reader
	writer *writer // nil if read-only

	closing  atomic.Bool
	closed   chan struct{} // once closeErr is set
	closeErr error
}

// Capacity returns the volume's size in bytes.
func (v *Volume) Capacity() int64 { return v.reader.source.manifest().Capacity }

// HoldsData reports whether MarkHoldsData was ever called on this volume.
func (v *Volume) HoldsData() bool { return v.reader.source.manifest().HoldsData }

// Read fills p from an offset with the bytes last written there. It waits while too few shards answer.
func (v *Volume) Read(ctx context.Context, p []byte, offset int64) error {
	if err := v.checkRange(offset, int64(len(p))); err != nil {
		return err
	}
	return v.reader.readAll(ctx, p, offset)
}

// ReadSalvage is Read, except that it lists what is lost and puts zeroes there.
func (v *Volume) ReadSalvage(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	if err := v.checkRange(offset, int64(len(p))); err != nil {
		return nil, err
	}
	return v.reader.salvage(ctx, p, offset)
}

// Allocated returns ranges that cover everything in the given one that is not a hole.
func (v *Volume) Allocated(offset, length int64) []Range {
	within := clip(offset, length, v.Capacity())
	if within.Length <= 0 {
		return nil
	}
	return v.reader.source.allocated(within)
}

func clip(offset, length, capacity int64) Range {
	offset = min(max(0, offset), capacity)
	return Range{Offset: offset, Length: min(length, capacity-offset)}
}

// Write writes p at an offset. It is durable after the next Flush. It waits while the buffers are full.
func (v *Volume) Write(ctx context.Context, p []byte, offset int64) error {
	if err := v.checkChange(offset, int64(len(p))); err != nil {
		return err
	}
	return v.writer.buffer.write(ctx, p, offset)
}

// Trim makes a range read as zeroes, exactly to the byte, and frees its whole pages. It is durable after the next Flush.
func (v *Volume) Trim(ctx context.Context, offset, length int64) error {
	if err := v.checkChange(offset, length); err != nil {
		return err
	}
	return v.writer.buffer.trim(ctx, offset, length)
}

// Flush returns once every write and trim that finished before it is durable.
// Even with nothing to store it asks the shards, so a superseded writer never sees it succeed.
func (v *Volume) Flush(ctx context.Context) error {
	if v.writer == nil {
		return v.Err()
	}
	return v.writer.buffer.flush(ctx)
}

// AwaitStored returns once every write and trim that finished before it is on the shards, which takes up to a second.
// Unlike Flush it leaves the stripes full. With a Succession they are then as safe as flushed ones.
func (v *Volume) AwaitStored(ctx context.Context) error {
	if v.writer == nil {
		return v.Err()
	}
	return v.writer.buffer.awaitStored(ctx)
}

// Grow makes the volume larger. The shards' disks should have grown first.
func (v *Volume) Grow(ctx context.Context, capacity int64) error {
	capacity, err := shardset.CheckCapacity(capacity)
	if err != nil {
		return err
	}
	if current := v.Capacity(); capacity < current {
		return fmt.Errorf("a volume cannot shrink: it has %d bytes, more than %d", current, capacity)
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) { m.Capacity = max(m.Capacity, capacity) })
}

// MarkHoldsData flushes, and records that the volume must never be given a new file system. Only a Revert to before that undoes it.
func (v *Volume) MarkHoldsData(ctx context.Context) error {
	if err := v.Flush(ctx); err != nil || v.HoldsData() {
		return err
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) { m.HoldsData = true })
}

func (v *Volume) changeSettings(ctx context.Context, change func(*shardset.Manifest)) error {
	if v.writer == nil {
		return ErrReadOnly
	}
	return v.writer.changeSettings(ctx, change)
}

// Close flushes and ends the volume. Once ctx ends it stops waiting, and pending requests fail.
// An error means that writes since the last Flush may be lost. Later calls wait for the first, and return the same.
func (v *Volume) Close(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { v.end(ErrClosed) })()
	if ctx.Err() != nil {
		v.end(ErrClosed)
	}
	if !v.closing.Swap(true) {
		if v.writer != nil {
			v.closeErr = v.writer.close(ctx)
		}
		v.finish(ErrClosed)
		close(v.closed)
	}
	<-v.closed
	return v.closeErr
}

func (v *Volume) checkChange(offset, length int64) error {
	if v.writer == nil {
		return ErrReadOnly
	}
	if v.options.MapLimit != 0 && offset < v.Origin().Copied {
		return catalog.ErrOutsideWindow
	}
	return v.checkRange(offset, length)
}

func (v *Volume) checkRange(offset, length int64) error {
	return v.checkWithin(offset, length, v.Capacity())
}

func (l *life) checkWithin(offset, length, capacity int64) error {
	if offset < 0 || length < 0 || offset > capacity || length > capacity-offset {
		return fmt.Errorf("%d bytes at %d are %w, which has %d", length, offset, ErrOutOfRange, capacity)
	}
	return l.Err()
}
