package shardserver

import (
	"cmp"
	"fmt"
	"slices"
)

// A Ballot orders those who write manifests. A shard refuses any below the highest it has promised.
type Ballot struct {
	// Epoch is one writer's term. A higher one ends it for good.
	Epoch uint64
	// Round rises within an epoch when a repair closes the log. The writer carries on in a higher round.
	Round uint64
}

// Compare returns -1, 0 or +1, as cmp.Compare does.
func (b Ballot) Compare(other Ballot) int {
	return cmp.Or(cmp.Compare(b.Epoch, other.Epoch), cmp.Compare(b.Round, other.Round))
}

// A Version orders manifests.
type Version struct {
	Ballot   Ballot
	Sequence uint64
}

// Compare returns -1, 0 or +1, as cmp.Compare does.
func (v Version) Compare(other Version) int {
	return cmp.Or(v.Ballot.Compare(other.Ballot), cmp.Compare(v.Sequence, other.Sequence))
}

// A Roster holds an incarnation for each index.
type Roster []uint64

// Merge returns the later incarnation of each index. One of the two may be empty.
func (r Roster) Merge(other Roster) Roster {
	if len(r) < len(other) {
		r, other = other, r
	}
	merged := slices.Clone(r)
	for i, incarnation := range other {
		merged[i] = max(merged[i], incarnation)
	}
	return merged
}

// An Authority is the right to change a shard: a ballot, and the incarnations its holder counts on.
type Authority struct {
	Ballot Ballot
	Roster Roster
}

// permits checks a request's authority against the one promised.
func (a Authority) permits(request Authority) error {
	if err := a.permitsEpoch(request.Ballot.Epoch); err != nil {
		return err
	}
	if len(request.Roster) != len(a.Roster) {
		return fmt.Errorf("%w: a roster of %d for %d shards", ErrInvalid, len(request.Roster), len(a.Roster))
	}
	if request.Ballot.Compare(a.Ballot) < 0 {
		return fmt.Errorf("%w: a later round has begun", ErrStale)
	}
	for i, incarnation := range a.Roster {
		if request.Roster[i] < incarnation {
			return fmt.Errorf("%w: shard %d was replaced", ErrStale, i)
		}
	}
	return nil
}

func (a Authority) permitsEpoch(epoch uint64) error {
	if epoch < a.Ballot.Epoch {
		return ErrFenced
	}
	return nil
}
