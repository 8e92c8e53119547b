package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A logWriter appends stripes and commits manifests, one at a time. It alone adds to the catalog, and the maintainer
// tidies it. So a maintainer that has the turn sees a map that stands still.
type logWriter struct {
	*life
	catalog   *catalog.Catalog
	space     *space
	collector *collector
	// stripes gives the sizes of stripes, which do not change with the capacity.
	stripes ledger.Sizes

	committed     atomic.Pointer[commitment]
	regroupWanted atomic.Bool
	logged        atomic.Int64 // bytes of payload

	turn       chan struct{} // whoever put a token in may use the fields and methods below inTurn
	errands    chan errand
	writeSet   *writeSet
	sequence   uint64
	tail       *tail // nil once it takes no more stripes
	nextNumber uint64
}

// A commitment is a manifest that its whole write set has.
type commitment struct {
	shardset.Manifest
	members shardset.Mask
	// dropped is the catalog's total as of the manifest.
	dropped int64
}

// A tail is the segment that is being written.
type tail struct {
	shardset.Segment
	stripes int
}

func newLogWriter(members *writeSet, settled shardset.Manifest, view shardset.View) *logWriter {
	l := &logWriter{
		life: members.life, catalog: catalog.New(settled, members.group.SubSymbols), stripes: members.sizesFor(settled),
		turn: make(chan struct{}, 1), errands: make(chan errand), writeSet: members, nextNumber: settled.Watermark.Number,
	}
	l.committed.Store(&commitment{Manifest: settled})
	l.space = newSpace(l.catalog, l.stripes, l.options.Log)
	l.space.ledger.UnsavedLimit = l.options.MapLimit / 2
	l.space.noteLeftovers(view, members.least)
	l.space.noteShards(view, members.least, members.members != l.group.All())
	l.collector = &collector{life: l.life, space: l.space}
	return l
}

// inTurn runs do with the log to itself. The log cannot go on from an error, so that ends the volume.
func (l *logWriter) inTurn(do func() error) error { return l.inTurnOr(nil, do) }

// inTurnOr also lets whoever has the turn take it as an errand.
func (l *logWriter) inTurnOr(errands chan<- errand, do func() error) error {
	e := errand{do: do}
	if errands != nil {
		e.done = make(chan struct{})
	}
	select {
	case l.turn <- struct{}{}:
	case errands <- e:
		<-e.done
		return l.Err()
	case <-l.Done():
		return l.Err()
	}
	defer func() { <-l.turn }()
	if l.Err() == nil {
		err := do()
		if err == nil {
			return nil
		}
		l.end(err)
	}
	return l.Err()
}

// append stores one stripe on the whole write set, and then has the catalog take it in.
func (l *logWriter) append(d *draft) error {
	if err := d.encode(); err != nil {
		return err
	}
	defer d.release()
	d.stripe.Descriptor = d.describe()
	if d.maintenance && l.tail != nil && l.tail.Length > 0 && l.space.tight() {
		l.endSegment()
	}
	err := l.persist(l.ctx, func() error {
		if err := l.prepareTail(d.kind); err != nil {
			return err
		}
		return l.tryAppend(d)
	})
	if err != nil || d.confirmOnly {
		return err
	}
	layout := d.stripe.Layout()
	l.tail.Length, l.tail.stripes = layout.End(l.group.SubSymbols), l.tail.stripes+1
	l.logged.Add(int64(len(d.payload)))
	if err = d.stored(l.tail.ID.Number, layout); d.maintenance {
		l.space.noteMaintenance(l.tail.Length - d.stripe.Offset)
	}
	return err
}

func (l *logWriter) tryAppend(d *draft) error {
	authority, id := l.writeSet.authority, l.tail.ID
	if d.confirmOnly {
		return l.writeSet.call(func(ctx context.Context, _ int, c shardserver.Client) error { return c.Append(ctx, authority, id) })
	}
	d.stripe.Offset = l.tail.Length
	start := time.Now()
	err := l.writeSet.call(func(ctx context.Context, i int, c shardserver.Client) error {
		return c.Append(ctx, authority, id, shardserver.Record{Stripe: d.stripe, Block: d.blocks[i]})
	})
	if err == nil {
		l.writeSet.noteAppend(time.Since(start))
		return nil
	}
	l.catalog.AddOverhang(id.Number, d.stripe.Layout().End(l.group.SubSymbols)-d.stripe.Offset)
	if metFullDisk(err) {
		// The maintainer cannot have the turn until this stripe is stored, so the next try frees what it can.
		l.freeSnapshots(d)
		l.catalog.DropDead(l.space.dropQuota())
		return fmt.Errorf("%w: %w", l.space.shortage(), err)
	}
	return err
}

// followFirstStripe appends a stripe of no changes to a tail that has only one. A shard whose file vanishes would
// otherwise look like one that the stripe never reached, and count as proof that it was not acknowledged.
func (l *logWriter) followFirstStripe() error {
	if l.tail == nil || l.tail.stripes != 1 {
		return nil
	}
	d := l.draftData(nil, nil)
	d.confirmOnly = false
	return l.append(d)
}

// endSegment makes the next stripe start a segment, and returns a number below which there will be no more stripes.
func (l *logWriter) endSegment() (next uint64) {
	l.tail = nil
	return l.nextNumber
}

// prepareTail commits a new tail if this one cannot take another stripe of the kind.
func (l *logWriter) prepareTail(kind shardset.SegmentKind) error {
	if l.regroupWanted.Swap(false) {
		l.writeSet.broken = true
	}
	if t := l.tail; !l.writeSet.broken && t != nil && t.Kind == kind &&
		t.Length < l.space.segmentLength() && t.stripes < ledger.MaxSegmentStripes {
		return nil
	}
	l.endSegment()
	return l.tryCommit(kind, nil)
}

// dropDead drops segments that nothing needs, after a change to the catalog if there is one, and deletes them once
// that is committed. It takes the turn itself.
func (l *logWriter) dropDead(change func()) error {
	err := l.inTurn(func() error {
		if change != nil {
			change()
		}
		l.catalog.DropDead(l.space.dropQuota())
		return l.commit(nil)
	})
	if err == nil {
		l.collector.collect()
	}
	return err
}

// commit writes a manifest of the catalog, with a change to the settings if there is one.
func (l *logWriter) commit(change func(*shardset.Manifest)) error {
	return l.persist(l.ctx, func() error { return l.tryCommit(shardset.DataSegment, change) })
}

// tryCommit starts a new tail, of the given kind, if there is none or the write set has to change.
func (l *logWriter) tryCommit(kind shardset.SegmentKind, change func(*shardset.Manifest)) error {
	if l.writeSet.broken {
		l.endSegment()
		view, err := l.writeSet.regroup()
		if err != nil {
			return err
		}
		l.space.noteShards(view, l.writeSet.least, l.writeSet.members != l.group.All())
	}
	if l.tail == nil {
		id := shardserver.SegmentID{Epoch: l.writeSet.authority.Ballot.Epoch, Number: l.nextNumber}
		l.tail, l.nextNumber = &tail{Segment: shardset.Segment{ID: id, Kind: kind}}, l.nextNumber+1
		l.catalog.DropEmpty()
		l.catalog.Add(l.tail.Segment)
	}
	manifest := l.manifest()
	if change != nil {
		change(&manifest)
	}
	return l.send(manifest)
}

// close tells later writers that there is no tail. It makes one attempt.
func (l *logWriter) close() error {
	l.endSegment()
	return l.send(l.manifest().Closed())
}

func (l *logWriter) manifest() shardset.Manifest {
	manifest := l.committed.Load().Manifest
	manifest.MinWriteShards, manifest.WriteSet = l.writeSet.least, l.writeSet.incarnations()
	manifest.Segments, manifest.ReplayFrom = l.catalog.Listing()
	manifest.Watermark = shardserver.SegmentID{Epoch: l.writeSet.authority.Ballot.Epoch, Number: l.nextNumber}
	return manifest
}

func (l *logWriter) send(manifest shardset.Manifest) error {
	l.sequence++
	encoded := manifest.Encode()
	if len(encoded) > shardserver.MaxManifestSize {
		return errors.New("the volume has too many segments for its manifest")
	}
	err := l.writeSet.call(func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Commit(ctx, l.writeSet.authority, l.sequence, encoded)
	})
	if err != nil {
		return err
	}
	before, now := l.committed.Load(), &commitment{manifest, l.writeSet.members, l.catalog.Totals().Dropped}
	if now.Capacity != before.Capacity || now.Tree.IsZero() != before.Tree.IsZero() {
		l.space.resize(l.sizesFor(manifest))
	}
	if now.members != before.members && before.members != 0 {
		l.options.Log.Info("The write set changed", "shards", now.members.Indexes(), "without", (l.group.All() &^ now.members).Indexes())
	}
	if !now.Tree.Equal(before.Tree) {
		l.catalog.SetTree(now.Tree)
		l.space.work.ring()
	}
	l.committed.Store(now)
	l.collector.noteCommit(now)
	return nil
}
