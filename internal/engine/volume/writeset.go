package volume

import (
	"errors"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A stalled round is tried again with twice the time, so even very slow shards get there.
const (
	firstWriteLimit = 10 * time.Second
	maxWriteLimit   = 5 * time.Minute
)

// A writeSet is the shards that take every stripe, and the authority to write to them. The log's turn guards it.
type writeSet struct {
	*life
	least     int // w
	authority shardserver.Authority
	members   shardset.Mask
	// suspects failed a request, and are left out of the next write set if it can do without them.
	suspects shardset.Mask
	// broken means that it failed. Its segment may have a stripe that was never acknowledged, and takes no more.
	broken bool
	limit  time.Duration
}

// call succeeds only if every member does.
func (w *writeSet) call(call shardset.Call) error {
	deadline := shardset.Deadline{Limit: max(w.limit, firstWriteLimit), Enough: min(w.least, w.members.Count()-1)}
	start := time.Now()
	results := w.group.Each(w.ctx, w.members, w.authority.Roster, deadline, call)
	failed := w.members &^ results.OK()
	switch {
	case results.Has(ErrFenced):
		return ErrFenced
	case failed == 0:
		return nil
	case results.OK().Count() < deadline.Enough && time.Since(start) >= deadline.Limit:
		w.limit = min(2*deadline.Limit, maxWriteLimit)
	}
	w.broken = true
	w.suspects = failed.Where(func(i int) bool { return !errors.Is(results[i], shardserver.ErrStale) })
	return w.group.RequireAll(w.members, results, "a write failed")
}

// noteAppend fits the time limit to how long a stripe took.
func (w *writeSet) noteAppend(took time.Duration) { w.limit = min(3*took, maxWriteLimit) }

// regroup finds new members, and catches up with any repair that began a round or replaced a shard.
func (w *writeSet) regroup() (shardset.View, error) {
	view := w.group.Gather(w.ctx, (w.group.Prompt()|w.members)&^w.suspects, w.least, shardset.Brief)
	if view.Promised.Epoch > w.authority.Ballot.Epoch {
		return view, ErrFenced
	}
	if view.Promised.Compare(w.authority.Ballot) > 0 {
		w.authority.Ballot = shardset.NextRound(view.Promised)
	}
	w.authority.Roster = w.authority.Roster.Merge(view.Roster)
	view.Roster = w.authority.Roster
	return view, w.choose(view, view.Writable())
}

// choose leaves out full disks if it can. They can still commit, which is what frees their space.
func (w *writeSet) choose(view shardset.View, candidates shardset.Mask) error {
	if err := w.group.Require(candidates, w.quorum(), view.Reasons()); err != nil {
		return err
	}
	if roomy := candidates & withRoom(view); roomy.Count() >= w.least {
		candidates = roomy
	}
	w.members, w.suspects, w.broken = candidates, 0, false
	return nil
}

func withRoom(view shardset.View) shardset.Mask {
	return view.Where(func(s shardset.Shard) bool { return !s.Full })
}

func (w *writeSet) quorum() shardset.Quorum {
	return shardset.Quorum{Size: w.least, Purpose: "writing", AcceptLoss: w.options.AcceptLoss}
}

// incarnations returns the write set as a manifest lists it.
func (w *writeSet) incarnations() shardserver.Roster {
	listed := make(shardserver.Roster, w.group.N)
	for i := range w.members.Each() {
		listed[i] = w.authority.Roster[i]
	}
	return listed
}
