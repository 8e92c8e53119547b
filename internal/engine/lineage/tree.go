// Package lineage says which of a volume's changes each of its snapshots has. It does no I/O.
//
// Every change carries the stamp that was the latest when it was stored. Taking a snapshot, or reverting to one, starts
// the next stamp on top of that snapshot's, so the stamps form a tree. A snapshot has the changes of its stamp and of
// all below it, and of two changes to one page the one with the higher stamp counts.
package lineage

import (
	"cmp"
	"fmt"
	"slices"
)

// A Stamp dates a change. A volume that never had a snapshot uses only zero.
type Stamp uint32

const (
	// MaxStamp takes four bytes in a descriptor.
	MaxStamp Stamp = 1<<26 - 1
	// maxStretches bounds the manifest. A revert can leave a gap in the stamps, and so one stretch more, for good.
	// Snapshots may come on top.
	maxStretches = 4096
)

// A stretch is consecutive stamps, each on top of the one before.
type stretch struct {
	first, last Stamp
	// base is the last stamp of the stretch below. The first stretch has none.
	base Stamp
	// snapshot is that of the last stamp, or has the ID Present if there is none.
	snapshot Snapshot
}

func (s stretch) named() bool { return s.snapshot.ID != Present }

// A Tree is the stamps that a snapshot or the volume still needs. It never changes; methods return another.
// The zero value is that of a volume that never had a snapshot.
type Tree struct {
	// stretches rise. The last is the volume's own, and has no snapshot.
	stretches []stretch
}

// IsZero reports whether the volume never had a snapshot.
func (t Tree) IsZero() bool { return t.stretches == nil }

// Equal reports whether two trees are the same.
func (t Tree) Equal(other Tree) bool { return slices.Equal(t.stretches, other.stretches) }

func (t Tree) copyOfStretches() []stretch {
	if t.IsZero() {
		return []stretch{{}}
	}
	return slices.Clone(t.stretches)
}

// Latest returns the stamp of the changes that are made now.
func (t Tree) Latest() Stamp {
	if t.IsZero() {
		return 0
	}
	return t.stretches[len(t.stretches)-1].last
}

// Snapshots returns them, the oldest first.
func (t Tree) Snapshots() (snapshots []Snapshot) {
	for _, s := range t.stretches {
		if s.named() {
			snapshots = append(snapshots, s.snapshot)
		}
	}
	return snapshots
}

// Find returns the snapshot with a name.
func (t Tree) Find(name string) (Snapshot, error) {
	i, err := t.place(name)
	if err != nil {
		return Snapshot{}, err
	}
	return t.stretches[i].snapshot, nil
}

func (t Tree) place(name string) (int, error) {
	if err := CheckName(name); err != nil {
		return 0, err
	}
	i := slices.IndexFunc(t.stretches, func(s stretch) bool { return s.snapshot.Name == name })
	if i < 0 {
		return 0, fmt.Errorf("%w: %s", ErrNoSnapshot, name)
	}
	return i, nil
}

// With returns the tree with a snapshot of all changes so far.
func (t Tree) With(snapshot Snapshot) (Tree, error) {
	if err := CheckName(snapshot.Name); err != nil {
		return t, err
	}
	if _, err := t.place(snapshot.Name); err == nil {
		return t, fmt.Errorf("%w: %s", ErrNameTaken, snapshot.Name)
	}
	if len(t.Snapshots()) >= MaxSnapshots {
		return t, fmt.Errorf("%w: a volume has at most %d, so delete one", ErrLimit, MaxSnapshots)
	}
	// The form that Decode gives, so that == compares.
	snapshot.Created = timeOf(snapshot.Created.UnixNano())
	stretches := t.copyOfStretches()
	stretches[len(stretches)-1].snapshot = snapshot
	return t.continued(stretches, t.Latest())
}

// RevertedTo returns the tree in which the volume goes on from a snapshot.
func (t Tree) RevertedTo(name string) (Tree, error) {
	i, err := t.place(name)
	if err != nil {
		return t, err
	}
	reverted, err := t.continued(t.copyOfStretches(), t.stretches[i].last)
	if len(reverted.stretches) > maxStretches {
		return t, fmt.Errorf("%w: the volume was reverted too often, and a copy of it starts afresh", ErrLimit)
	}
	return reverted, err
}

func (t Tree) continued(stretches []stretch, base Stamp) (Tree, error) {
	next := t.Latest() + 1
	if next > MaxStamp {
		return t, fmt.Errorf("%w: the volume has had too many snapshots and reverts, and a copy of it starts afresh", ErrLimit)
	}
	return pruned(append(stretches, stretch{first: next, last: next, base: base})), nil
}

// Without returns the tree that lacks a snapshot. It is never larger.
func (t Tree) Without(name string) (Tree, error) {
	i, err := t.place(name)
	if err != nil {
		return t, err
	}
	stretches := t.copyOfStretches()
	stretches[i].snapshot = Snapshot{}
	return pruned(stretches), nil
}

// pruned drops the stretches that nothing needs, and joins those that nothing parts.
func pruned(stretches []stretch) Tree {
	above := map[Stamp]int{}
	var needed []stretch
	for i, s := range slices.Backward(stretches) {
		if !s.named() && above[s.last] == 0 && i != len(stretches)-1 {
			continue
		}
		if next := len(needed) - 1; next >= 0 && !s.named() && above[s.last] == 1 &&
			needed[next].base == s.last && needed[next].first == s.last+1 {
			needed[next].first, needed[next].base = s.first, s.base
		} else {
			needed = append(needed, s)
		}
		above[s.base]++
	}
	slices.Reverse(needed)
	return Tree{needed}
}

// search returns the place of the first stretch that does not end before a stamp.
func search(stretches []stretch, stamp Stamp) (place int, isLast bool) {
	return slices.BinarySearchFunc(stretches, stamp, func(s stretch, stamp Stamp) int { return cmp.Compare(s.last, stamp) })
}
