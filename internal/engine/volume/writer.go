package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A writer starts and stops the parts that change a volume.
type writer struct {
	*life
	lease      *lease
	log        *logWriter
	buffer     *buffer
	maintainer *maintainer

	// treeChanges counts those under way, whose callers may have left.
	treeChanges atomic.Int32

	mu      sync.Mutex // keeps workers from starting after stop
	stop    chan struct{}
	workers sync.WaitGroup // all but the buffer that use the log
}

func newWriter(l *life, view shardset.View) (*writer, error) {
	var (
		log     *logWriter
		settled shardset.Settlement
		began   time.Time
	)
	err := l.persist(l.ctx, func() (err error) {
		began = time.Now()
		w := minWriteShards(l, view)
		if log, settled, err = takeOver(l, view, w); shardset.IsUnavailable(err) {
			view = l.group.Gather(l.ctx, l.group.Prompt(), max(w, l.group.K+1), shardset.Inventory)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	lease := &lease{life: l, epoch: log.writeSet.authority.Ballot.Epoch}
	if lease.renew(began); l.options.Succession != nil {
		l.options.Succession.Confirm(lease.epoch)
	}
	loader := loader{life: l, catalog: log.catalog, afterChunk: log.forgetWhileLoading()}
	if err := loader.load(l.ctx); err != nil {
		return nil, err
	}
	log.space.noteLoaded()
	w := &writer{
		life: l, lease: lease, log: log, stop: make(chan struct{}),
		buffer: newBuffer(log, lease, settled.Uncertain || loader.uncertain), maintainer: newMaintainer(log),
	}
	if holders := settled.LastHolders.Count(); holders > 0 && holders < log.writeSet.least && loader.endsInData(settled.Manifest) {
		return w, w.repeat(loader.last)
	}
	return w, nil
}

func minWriteShards(l *life, view shardset.View) int {
	if l.options.MinWriteShards != 0 {
		return l.options.MinWriteShards
	}
	if seen, err := view.Manifest(view.Voters()); err == nil {
		return seen.MinWriteShards
	}
	return shardset.WriteQuorum(l.group.N, l.group.K)
}

// takeOver begins an epoch, settles the log and commits that decision. A decision that was not committed
// goes stale, so after any failure it all starts again. The log's catalog has no map yet.
func takeOver(l *life, view shardset.View, w int) (log *logWriter, settled shardset.Settlement, err error) {
	g := l.group
	if err := shardset.CheckMinWriteShards(g.N, g.K, w); err != nil {
		return nil, settled, err
	}
	if seen, err := view.Manifest(view.Voters()); err == nil && view.Voters().Count() >= g.K && l.options.mayOpen(seen) != nil {
		return nil, settled, ErrUnfinished
	}
	if most, current := l.options.MaxGeneration, shardset.Generation(view.Promised.Epoch); most != nil && current > *most {
		return nil, settled, fmt.Errorf("%w: its generation is %d, and this one yields to any above %d", ErrFenced, current, *most)
	}
	members := &writeSet{life: l, least: w, authority: shardserver.Authority{Roster: view.Roster}}
	if members.authority.Ballot, err = l.claimEpoch(view, members.quorum()); err != nil {
		return nil, settled, err
	}
	if settled, err = g.Settle(l.ctx, view, members.authority, members.quorum()); err != nil {
		return nil, settled, err
	}
	// Every writer commits a manifest before it changes anything.
	if err := cmp.Or(l.options.mayOpen(settled.Manifest), l.options.follows(settled.Manifest.Watermark.Epoch), members.choose(view, settled.Voters)); err != nil {
		return nil, settled, err
	}
	settled.Manifest.Origin = l.options.inherit(settled.Manifest.Origin)
	log = newLogWriter(members, settled.Manifest, view)
	return log, settled, log.tryCommit(shardset.DataSegment, nil)
}

// repeat appends the log's last stripe again, because it now stands but fewer than w shards have it.
// Without room for that, the shards that lack it are behind until they are repaired.
func (w *writer) repeat(last replayed) error {
	space := w.log.space
	defer space.noteBuffered(func(batches *[2]ledger.Batch) { *batches = [2]ledger.Batch{} })
	if !space.reserve(ledger.Batch{Pages: last.changes.Written(), Trims: int64(len(last.changes))}) {
		return nil
	}
	payload := make([]byte, last.changes.Written()*pageSize)
	err := w.persist(w.ctx, func() error { return readPayload(w.ctx, w.group, last.segment, last.layout, payload) })
	if w.givesUpOn(err) {
		return nil
	}
	if err != nil {
		return err
	}
	return w.log.inTurn(func() error { return w.log.append(w.log.draftData(last.changes, payload)) })
}

func (w *writer) start() {
	w.background.Go(w.buffer.storeBatches)
	w.background.Go(w.log.collector.run)
	w.workers.Go(func() { w.maintainer.run(w.stop) })
}

func (w *writer) changeSettings(ctx context.Context, change func(*shardset.Manifest)) error {
	return w.commitInBackground(ctx, func() error { return w.log.inTurn(func() error { return w.log.commit(change) }) })
}

// commitInBackground lets a commit outlive an impatient caller, since it cannot be given up half-way.
func (w *writer) commitInBackground(ctx context.Context, commit func() error) error {
	defer w.options.Waits.begin().end()
	result := make(chan error, 1)
	w.mu.Lock()
	if w.stopping() {
		result <- ErrClosed
	} else {
		w.workers.Go(func() { result <- commit() })
	}
	w.mu.Unlock()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (w *writer) stopping() bool {
	select {
	case <-w.stop:
		return true
	default:
		return false
	}
}

func (w *writer) close(ctx context.Context) error {
	w.mu.Lock()
	close(w.stop)
	w.mu.Unlock()
	defer w.options.Waits.begin().end()
	err := w.buffer.close(ctx)
	if err != nil {
		w.end(ErrClosed)
	}
	w.workers.Wait()
	if err == nil {
		w.tidyUp()
	}
	return err
}

// tidyUp spares the next writer some work. Everything is flushed, so nothing is lost if it fails.
func (w *writer) tidyUp() {
	if w.maintainer.finishCheckpoint() == nil && w.log.inTurn(w.log.close) == nil {
		w.log.collector.collect()
	}
}

// noteShards takes in a look at all the shards. It has the log take back those that are fit again, and leaves none
// out: only a failed write does that.
func (w *writer) noteShards(began time.Time, view shardset.View) {
	if errors.Is(w.lease.note(began, view), ErrFenced) {
		return
	}
	committed := w.log.committed.Load()
	members := committed.Members(view)
	w.log.space.noteShards(view, committed.MinWriteShards, members != w.group.All())
	fit := view.Writable() & w.group.Prompt() & withRoom(view)
	if fit&^members != 0 && fit.Count() >= committed.MinWriteShards && !w.stopping() {
		w.log.regroupWanted.Store(true)
		w.buffer.sendSoon()
	}
}
