package shardset

import (
	"context"
	"errors"
	"fmt"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Shard is one shard's answer.
type Shard struct {
	shardserver.State
	// Err is set, and State is zero, if the shard did not answer or belongs elsewhere.
	Err error
}

// A View is the shards' answers to one round of questions.
type View struct {
	Shards []Shard
	// Roster and Promised are the highest that any admitted shard knows.
	Roster   shardserver.Roster
	Promised shardserver.Ballot
}

// Detail says how much to ask each shard for.
type Detail int

// The levels of detail.
const (
	Brief Detail = iota
	// Inventory adds the manifest and the holdings.
	Inventory
)

// A foreignError is a shard that is not the one its place in the list says.
type foreignError struct{ text string }

func (e *foreignError) Error() string { return e.text }

func isForeign(err error) bool {
	_, ok := errors.AsType[*foreignError](err)
	return ok
}

func (s *Set) ask(ctx context.Context, shards Mask, detail Detail) []Shard {
	answers := make([]Shard, s.Size())
	results := s.each(ctx, shards, Deadline{Limit: QuickLimit}, func(ctx context.Context, i int, conn Conn) (err error) {
		client := shardserver.NewClient(conn, shardserver.Identity{})
		if detail == Inventory {
			answers[i].State, err = client.Inventory(ctx)
		} else {
			answers[i].State, err = client.Status(ctx)
		}
		return err
	})
	for i, err := range results {
		if err != nil {
			answers[i] = Shard{Err: err}
		}
	}
	return answers
}

// identify returns the identity of a shard of the expected volume or, if none is expected, of the commonest.
func (s *Set) identify(answers []Shard) (best shardserver.Identity) {
	counts := map[shardserver.VolumeID]int{}
	for _, shard := range answers {
		if shard.Incarnation == 0 || s.volume != (shardserver.VolumeID{}) && shard.Volume != s.volume {
			continue
		}
		if counts[shard.Volume]++; counts[shard.Volume] > counts[best.Volume] {
			best = shard.Identity
		}
	}
	if best.Incarnation == 0 {
		best.Volume = s.volume
	}
	return best
}

func newView(answers []Shard, volume shardserver.Identity) View {
	view := View{Shards: answers, Roster: make(shardserver.Roster, len(answers))}
	for i, shard := range answers {
		switch {
		case shard.Incarnation == 0:
		case shard.Volume != volume.Volume || !shard.Code.Equal(volume.Code):
			answers[i] = Shard{Err: &foreignError{fmt.Sprintf("it belongs to another volume, %v", shard.Volume)}}
		case shard.Code.N != len(answers):
			answers[i] = Shard{Err: &foreignError{fmt.Sprintf("its volume has %d shards, and %d are listed", shard.Code.N, len(answers))}}
		case shard.Index != i:
			answers[i] = Shard{Err: &foreignError{fmt.Sprintf("it is shard %d: list the shards in order", shard.Index)}}
		case shard.Admitted:
			view.Roster = view.Roster.Merge(shard.Promised.Roster)
			if shard.Promised.Ballot.Compare(view.Promised) > 0 {
				view.Promised = shard.Promised.Ballot
			}
		}
	}
	return view
}

// Where returns the shards that answered and for which keep is true.
func (v View) Where(keep func(Shard) bool) Mask {
	return Mask(1<<len(v.Shards) - 1).Where(func(i int) bool { return v.Shards[i].Err == nil && keep(v.Shards[i]) })
}

// Answered returns the shards of the volume, and the blank ones, that answered.
func (v View) Answered() Mask { return v.Where(func(Shard) bool { return true }) }

// Voters returns the shards that count towards a quorum: those that are admitted and were not replaced.
// Any other shard of the volume can still be read from, since a stripe never changes.
func (v View) Voters() Mask {
	return v.Where(func(s Shard) bool { return s.Admitted && !v.Retired(s) })
}

// Writable returns the voters whose disks take writes.
func (v View) Writable() Mask {
	return v.Voters() & v.Where(func(s Shard) bool { return !s.Failed })
}

// Retired reports whether a later incarnation has taken the shard's place.
func (v View) Retired(s Shard) bool { return s.Incarnation != 0 && s.Incarnation < v.Roster[s.Index] }

// Holders returns the shards that have a segment up to end.
func (v View) Holders(id shardserver.SegmentID, end int64) Mask {
	return v.Where(func(s Shard) bool { return s.Holding(id).Length >= end })
}

// Reasons says what is wrong with each shard that is not Writable.
func (v View) Reasons() Results {
	reasons := make(Results, len(v.Shards))
	for i, s := range v.Shards {
		switch {
		case s.Err != nil:
			reasons[i] = s.Err
		case s.Damaged, s.Failed:
			reasons[i] = errors.New(s.Problem)
		case s.Blank():
			reasons[i] = errors.New("it is blank, and needs a repair")
		case v.Retired(s):
			reasons[i] = errors.New("another disk has replaced it")
		case !s.Admitted:
			reasons[i] = errors.New("its format or repair is unfinished")
		}
	}
	return reasons
}

// Version returns the highest manifest version among some shards, and one of those that have it.
func (v View) Version(among Mask) (highest shardserver.Version, holder int) {
	for i := range among.Each() {
		if v.Shards[i].Version.Compare(highest) >= 0 {
			highest, holder = v.Shards[i].Version, i
		}
	}
	return highest, holder
}

// Manifest returns the highest manifest among some shards of an Inventory.
func (v View) Manifest(among Mask) (Manifest, error) {
	_, holder := v.Version(among)
	return DecodeManifest(v.Shards[holder].Manifest, len(v.Shards))
}
