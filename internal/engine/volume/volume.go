// Package volume is the block engine: a disk made of a log of immutable, erasure-coded stripes.
//
// Writes gather in a batch. One goroutine turns each batch into a stripe and appends it to the log, and only
// once every shard of the write set has synced it does the map point there. Another writes checkpoints and
// cleans, through the same log. A third watches for shards that return and for a later writer.
package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/go-logr/logr"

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

// Options says how to open a volume.
type Options struct {
	// ReadOnly fences nobody, and changes nothing on the shards. It sees all that was flushed before Open,
	// and beside a live writer it may see later writes too.
	ReadOnly bool
	// Generation is the attachment's. One below the shards' gives ErrFenced, and zero takes theirs.
	Generation uint32
	// MinWriteShards, if set, replaces the stored w.
	MinWriteShards int
	// Patience is how long to wait for missing shards or for space. Zero is for ever.
	// A writer whose log runs out of patience ends.
	Patience time.Duration
	// AcceptLoss opens a volume, read-only, from whatever shards there are. For a writer, see Recover.
	AcceptLoss bool
	// Waits, if set, is kept up to date from the start of Open.
	Waits *Waits
	Scale Scale
	Log   logr.Logger
}

// A Volume is an open volume. It is safe for concurrent use.
type Volume struct {
	group   *shardset.Group
	options Options

	life       context.Context // its cause is why the volume ended
	end        context.CancelCauseFunc
	background sync.WaitGroup
	maintainer sync.WaitGroup
	flusher    bell
	cleaner    bell
	turn       chan struct{} // whoever put a token in may use log
	log        logState
	mover      mover

	mu      sync.Mutex // never held while waiting for a shard
	changed signal     // a batch moved on, or room was made
	catalog *catalog
	sizing  sizing
	// open takes writes, and sending is on its way to the log. Reads look in both before the map.
	open, sending  *batch
	sealed, stored uint64 // counts of batches
	lastWrite      time.Time
	closing        bool
	settings       shardset.Manifest // the last one committed or, if read-only, loaded
	minWriteShards int
	writeSet       shardset.Mask
	wantsRegroup   bool
	degraded       bool
	diskSize       int64
	// Of the bytes that the catalog has dropped, how many a committed manifest has, and how many are deleted.
	deletable, deleted int64
	uncollected        shardset.Mask // shards that may hold garbage
	uncertain          bool
	written, logged    int64 // bytes that users wrote, and of payload that went to the log
	cleaned            int64
}

// Capacity returns the volume's size in bytes.
func (v *Volume) Capacity() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.settings.Capacity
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

// HoldsData reports whether MarkHoldsData was ever called on this volume.
func (v *Volume) HoldsData() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.settings.HoldsData
}

// MarkHoldsData flushes, and records for good that the volume must never be given a new file system.
func (v *Volume) MarkHoldsData(ctx context.Context) error {
	if err := v.Flush(ctx); err != nil || v.HoldsData() {
		return err
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) { m.HoldsData = true })
}

func (v *Volume) changeSettings(ctx context.Context, change func(*shardset.Manifest)) error {
	v.mu.Lock()
	if err := v.writable(); err != nil {
		v.mu.Unlock()
		return err
	}
	// A commit cannot be given up half-way, so it outlives an impatient caller.
	result := make(chan error, 1)
	v.maintainer.Go(func() { result <- v.inTurn(func() error { return v.commit(change) }) })
	v.mu.Unlock()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Done is closed once the volume has ended.
func (v *Volume) Done() <-chan struct{} { return v.life.Done() }

// Err returns why the volume ended, or nil.
func (v *Volume) Err() error { return context.Cause(v.life) }

// Close flushes and ends the volume. Once ctx ends it stops waiting, and pending requests fail.
// An error means that writes since the last Flush may be lost.
func (v *Volume) Close(ctx context.Context) (err error) {
	defer context.AfterFunc(ctx, func() { v.end(ErrClosed) })()
	if ctx.Err() != nil {
		v.end(ErrClosed)
	}
	v.mu.Lock()
	writing := !v.options.ReadOnly && !v.closing
	v.closing = true
	v.changed.broadcast()
	if writing {
		err = v.flushLocked(ctx)
	}
	v.mu.Unlock()

	v.cleaner.ring()
	v.maintainer.Wait()
	if writing && err == nil {
		v.tidyUp()
	}
	v.end(ErrClosed)
	v.background.Wait()
	return err
}

// tidyUp spares the next writer some work. Everything is flushed, so nothing is lost if it fails.
func (v *Volume) tidyUp() {
	v.mu.Lock()
	due := v.checkpointDue()
	v.mu.Unlock()
	if due && v.checkpoint(incremental) != nil {
		return
	}
	if v.inTurn(v.closeLog) == nil {
		v.collect()
	}
}

// writable needs mu held.
func (v *Volume) writable() error {
	switch {
	case v.options.ReadOnly:
		return ErrReadOnly
	case v.Err() != nil:
		return v.Err()
	case v.closing:
		return ErrClosed
	}
	return nil
}

func (v *Volume) checkRange(offset, length int64) error {
	if capacity := v.Capacity(); offset < 0 || length < 0 || offset > capacity || length > capacity-offset {
		return fmt.Errorf("%d bytes at %d are %w, which has %d", length, offset, ErrOutOfRange, capacity)
	}
	return v.Err()
}

// await releases mu until something changes.
func (v *Volume) await(ctx context.Context) error {
	changed := v.changed.next()
	v.mu.Unlock()
	defer v.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-v.Done():
		return v.Err()
	}
}

func (v *Volume) newRetry() *shardset.Retry {
	return &shardset.Retry{Patience: v.options.Patience, Log: v.options.Log}
}
