package volume

import (
	"cmp"
	"fmt"
	"math/rand/v2"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Succession remembers the epochs of writers that carry on for one another, and outlives each of them. Its user gives
// the next writer what the last had not stored, which is right only if nobody else has had the volume in between.
type Succession interface {
	// Confirmed returns the epoch of the last writer that opened the volume, or zero.
	Confirmed() uint64
	Confirm(epoch uint64)
	// Claim notes an epoch before any shard hears of it. It may forget old ones, which only makes Open fail.
	Claim(epoch uint64)
	Claimed(epoch uint64) bool
	// Latest returns the highest claim, or zero.
	Latest() uint64
}

// ErrInterrupted means that a writer cannot carry on for its predecessor.
var ErrInterrupted = fmt.Errorf("%w, or has had it since the last one ended", ErrFenced)

// follows returns ErrInterrupted if an epoch that the shards know is not the succession's latest.
func (o Options) follows(epoch uint64) error {
	if o.Succession == nil {
		return nil
	}
	if last := o.Succession.Confirmed(); last == 0 || epoch == last || epoch > last && o.Succession.Claimed(epoch) {
		return nil
	}
	return ErrInterrupted
}

// claimEpoch returns the ballot for a new writer. In a succession it fences no stranger.
func (l *life) claimEpoch(view shardset.View, writing shardset.Quorum) (shardserver.Ballot, error) {
	ballot, err := shardset.NextEpoch(view.Promised, l.options.Generation)
	if err != nil || l.options.Succession == nil {
		return ballot, err
	}
	// Too few shards may know only an older epoch, and hopeless attempts must not use up the claims.
	if err := cmp.Or(l.group.Require(view.Writable(), writing, view.Reasons()), l.options.follows(view.Promised.Epoch)); err != nil {
		return ballot, err
	}
	// A stranger who starts in the same tick must not choose an epoch that was claimed and never used.
	const spread = 64
	// A dead predecessor's promise may be on a shard that has not been heard from.
	ballot.Epoch = max(ballot.Epoch, l.options.Succession.Latest()) + 1 + rand.Uint64N(spread)
	l.options.Succession.Claim(ballot.Epoch)
	return ballot, nil
}
