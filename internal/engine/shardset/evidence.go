package shardset

import (
	"errors"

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

// silent returns the shards that have an address, and did not answer as this volume's or as blank.
func (g *Group) silent(view View) Mask { return g.Addressed() &^ view.Answered() }

// givenUp returns the shards from which nothing is to be expected, going by why they failed a request: those with no
// address, and those that have been blank or without a superblock since this Group first saw them. One that turns
// blank later may only have restarted without its disk.
func (g *Group) givenUp(reasons Results) Mask {
	empty := Mask(g.seenEmpty.Load() &^ g.seenFormatted.Load())
	return g.All().Where(func(i int) bool {
		return i < len(reasons) && empty.Has(i) && errors.Is(reasons[i], shardserver.ErrWrongShard)
	}) | g.All()&^g.Addressed()
}

// noteView remembers what kind of disk answers in each place.
func (g *Group) noteView(view View) {
	g.outsiders.Or(uint32(view.Answered() &^ view.Voters()))
	g.outsiders.And(^uint32(view.Voters()))
	formatted := view.Where(func(s Shard) bool { return s.Incarnation != 0 })
	g.seenFormatted.Or(uint32(formatted))
	g.seenEmpty.Or(uint32(view.Answered() &^ formatted))
}

// awaitSilent is the error of one who would accept a loss, but has not heard from some listed shards.
func (g *Group) awaitSilent(silent Mask, reasons Results) error {
	named := make(Results, g.N)
	for i := range silent.Each() {
		named[i] = reasons[i]
	}
	return g.Unavailable(named, "no loss is accepted while a listed shard does not answer: bring it back, or leave its address empty to give it up")
}
