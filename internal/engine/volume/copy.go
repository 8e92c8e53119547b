package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

var (
	// ErrUnfinished means that a clone or a restore into the volume has begun, and not ended.
	ErrUnfinished = errors.New("the volume is an unfinished copy of a snapshot: wait for its clone or restore, or run that again")
	// ErrNotEmpty means that a copy would overwrite something.
	ErrNotEmpty = errors.New("the volume is not empty")
)

// mayOpen comes before fencing too, so that an early mount does not end the copy.
func (o Options) mayOpen(manifest shardset.Manifest) error {
	if origin := manifest.Origin; origin.State == shardset.CopyUnfinished && origin.Snapshot != o.CopyOf && !o.AcceptLoss {
		return ErrUnfinished
	}
	return nil
}

// inherit returns the origin as a new writer commits it.
func (o Options) inherit(origin shardset.Origin) shardset.Origin {
	switch {
	case origin.State == shardset.CopyUnfinished && o.AcceptLoss:
		origin.Copied = 0 // what a recovery gives up can be copied again
	case origin.State == shardset.CopyFinished && origin.Snapshot != o.CopyOf:
		origin.State = shardset.CopyUsed
	}
	return origin
}

// Origin says of which snapshot the volume began as a copy, and how far that is.
func (v *Volume) Origin() shardset.Origin { return v.reader.source.manifest().Origin }

// CanCopy returns ErrNotEmpty unless the volume is empty, or has nothing but that snapshot or part of it.
func (v *Volume) CanCopy(ctx context.Context, snapshot SnapshotID) error {
	switch origin := v.Origin(); {
	case origin.State != 0 && origin.Snapshot == snapshot && origin.State != shardset.CopyUsed:
		return nil
	case origin != shardset.Origin{}:
		return fmt.Errorf("%w: it was made from a snapshot before", ErrNotEmpty)
	case len(v.Snapshots()) > 0:
		return fmt.Errorf("%w: it has snapshots", ErrNotEmpty)
	}
	if err := v.Flush(ctx); err != nil {
		return err
	}
	const stride = 1 << 30
	for offset := int64(0); offset < v.Capacity(); offset += stride {
		mapped, err := v.reader.source.query(ctx, clip(offset, stride, v.Capacity()), mappedNow)
		if err != nil {
			return err
		}
		if len(mapped) > 0 {
			return fmt.Errorf("%w: it has data", ErrNotEmpty)
		}
	}
	return nil
}

// BeginCopy keeps everybody but Options.CopyOf from opening the volume until FinishCopy. Like a first snapshot, it
// needs all n shards. If the copy has begun before, it does nothing, and Origin says where to go on.
func (v *Volume) BeginCopy(ctx context.Context) error {
	snapshot := v.options.CopyOf
	if v.writer == nil {
		return ErrReadOnly
	}
	if err := v.CanCopy(ctx, snapshot); err != nil || v.Origin().Snapshot == snapshot {
		return err
	}
	if err := v.writer.commitInBackground(ctx, func() error { return v.writer.log.enable(feature.Snapshots) }); err != nil {
		return err
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) {
		m.Origin = shardset.Origin{Snapshot: snapshot, State: shardset.CopyUnfinished}
	})
}

// WriteCopy writes whole pages of the snapshot, and returns how many bytes of them the volume lacked. What an earlier
// run stored is right, and writing it again would leave garbage.
func (v *Volume) WriteCopy(ctx context.Context, p []byte, offset int64) (written int64, _ error) {
	from, end := max(offset, v.Origin().Copied), offset+int64(len(p))
	stored, err := v.reader.source.query(ctx, Range{Offset: from, Length: end - from}, (*catalog.Catalog).Stored)
	if err != nil {
		return 0, err
	}
	for _, next := range append(stored, Range{Offset: end}) {
		if from < next.Offset {
			if err := v.Write(ctx, p[from-offset:next.Offset-offset], from); err != nil {
				return written, err
			}
			written += next.Offset - from
		}
		from = next.End()
	}
	return written, nil
}

// NoteCopied flushes, and records that everything below an offset is in place.
func (v *Volume) NoteCopied(ctx context.Context, offset int64) error {
	if err := v.Flush(ctx); err != nil {
		return err
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) { m.Origin.Copied = max(m.Origin.Copied, offset) })
}

// FinishCopy flushes, and opens the volume to all. It takes over whether the snapshot HoldsData.
func (v *Volume) FinishCopy(ctx context.Context, holdsData bool) error {
	if err := v.Flush(ctx); err != nil {
		return err
	}
	return v.changeSettings(ctx, func(m *shardset.Manifest) {
		m.Origin.State, m.HoldsData = shardset.CopyFinished, m.HoldsData || holdsData
	})
}
