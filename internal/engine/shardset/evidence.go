package shardset

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// This file says what counts as evidence that data is absent. Silence never does, nor an error that gives no reason.

// Definite reports whether a shard's error means that asking it again would not help.
func Definite(err error) bool {
	return errors.Is(err, shardserver.ErrMissing) || errors.Is(err, shardserver.ErrDamaged)
}

// Conclusive reports whether asking the listed shards again cannot help: each one that could supply the data has said
// that it lacks it, or has no address. Unlike ErrLost, that leaves open what a disk that is not listed may hold,
// so it is a loss only if a person accepts it.
func Conclusive(err error) bool {
	unavailable, ok := errors.AsType[*UnavailableError](err)
	return ok && unavailable.conclusive || errors.Is(err, ErrLost)
}

// concluded sets whether an UnavailableError is Conclusive. Any other error is returned as it is.
func concluded(err error, conclusive bool) error {
	if unavailable, ok := errors.AsType[*UnavailableError](err); ok {
		unavailable.conclusive = conclusive
	}
	return err
}

// A prospect is what might yet come of bytes that were not read.
type prospect struct {
	// unsure are the shards that neither supplied their share nor denied having it.
	unsure Mask
	// couldRead reports whether the bytes could be read if some shards turned out to have their share.
	couldRead func(helpers Mask) bool
}

// verdict says why a part was not read.
func (g *Group) verdict(p *part, reasons Results) error {
	// What a replaced or unadmitted disk lacks proves nothing, since the disk that counts is elsewhere.
	if !p.couldRead(p.unsure | Mask(g.outsiders.Load())) {
		return fmt.Errorf("%w: segment %v at %d", ErrLost, p.Segment, p.Layout.BlockOffset)
	}
	return concluded(g.Unavailable(reasons, "reading needs %d shards", g.K), !p.couldRead(p.unsure&^g.givenUp(reasons)))
}

// A diskMemory is which disk has answered at an address. The person who accepts a loss has seen that one.
type diskMemory struct {
	answered atomic.Bool
	// incarnation is the first that answered, or zero while the disk has been blank or without a superblock.
	incarnation atomic.Uint64
	// latest is the incarnation that answered last, or zero.
	latest atomic.Uint64
}

// noteView remembers what kind of disk answers in each place.
func (g *Group) noteView(view View) {
	// The others' roster may retire a disk that was not asked or did not answer. One that was never seen may be any.
	retired := (g.All() &^ view.Answered()).Where(func(i int) bool { return g.link(i).disk.latest.Load() < view.Roster[i] })
	g.outsiders.Or(uint32(view.Answered()&^view.Voters() | retired))
	g.outsiders.And(^uint32(view.Voters()))
	for i := range view.Answered().Each() {
		disk := &g.link(i).disk
		disk.incarnation.CompareAndSwap(0, view.Shards[i].Incarnation)
		disk.latest.Store(view.Shards[i].Incarnation)
		disk.answered.Store(true)
	}
}

// silent returns the shards that have an address, and did not answer as this volume's or as blank.
func (g *Group) silent(view View) Mask { return g.Addressed() &^ view.Answered() }

// refuseSwapped is for one who would accept a loss. A shard that has turned blank since it first answered may only have
// restarted without its disk.
func (g *Group) refuseSwapped(view View) error {
	swapped := view.Answered().Where(func(i int) bool {
		first := g.link(i).disk.incarnation.Load()
		return first != 0 && first != view.Shards[i].Incarnation
	})
	return g.awaitSilent(swapped, slices.Repeat(Results{errSwapped}, g.N))
}

// givenUp returns the shards from which nothing is to be expected, going by why they failed a request:
// those with no address, and those that have never answered with a superblock.
func (g *Group) givenUp(reasons Results) Mask {
	return g.All().Where(func(i int) bool {
		link := g.link(i)
		return link.conn == nil ||
			errors.Is(reasons[i], shardserver.ErrWrongShard) && link.disk.answered.Load() && link.disk.incarnation.Load() == 0
	})
}

var errSwapped = errors.New("its disk is not the one that answered at first")

// awaitSilent returns the error of one who would accept a loss, if there are listed shards that it has not heard from.
func (g *Group) awaitSilent(silent Mask, reasons Results) error {
	if silent == 0 {
		return nil
	}
	named := make(Results, g.N)
	for i := range silent.Each() {
		named[i] = reasons[i]
	}
	return g.Unavailable(named, "no loss is accepted while a listed shard does not answer: bring it back, or leave its address empty to give it up")
}
