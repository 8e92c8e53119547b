package shardset

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Epochs, rounds and incarnations are above all that were seen, which is what safety rests on. They are also
// no lower than the clock, so that one left by a failed attempt, on a shard that is now away, does not
// outrank a later one when that shard returns.

// An epoch is a generation above a count of clock ticks, so a lower generation is simply a lower epoch.
const (
	tickBits = 40
	tick     = 10 * time.Millisecond
	// MaxGeneration is the highest generation.
	MaxGeneration = 1<<(64-tickBits) - 1
)

// Generation returns the generation of an epoch.
func Generation(epoch uint64) uint32 { return uint32(epoch >> tickBits) }

// NextEpoch returns the ballot for a new writer of the given generation, where 0 is the current one.
func NextEpoch(seen shardserver.Ballot, generation uint32) (shardserver.Ballot, error) {
	current := Generation(seen.Epoch)
	switch {
	case generation > MaxGeneration:
		return seen, fmt.Errorf("generation %d is above the limit of %d", generation, MaxGeneration)
	case generation == 0:
		generation = current
	case generation < current:
		return seen, fmt.Errorf("%w: its generation is %d, and this one's is %d", shardserver.ErrFenced, current, generation)
	}
	ticks := now() / uint64(tick) % (1 << tickBits)
	return shardserver.Ballot{Epoch: max(seen.Epoch+1, uint64(generation)<<tickBits|ticks)}, nil
}

// NextRound returns a later ballot in the same epoch.
func NextRound(seen shardserver.Ballot) shardserver.Ballot {
	return shardserver.Ballot{Epoch: seen.Epoch, Round: above(seen.Round)}
}

// above adds a random step, so that two parties who saw the same do not choose the same.
func above(seen uint64) uint64 { return max(seen, now()) + 1 + rand.Uint64N(1<<20) }

func now() uint64 { return uint64(max(0, time.Now().UnixNano())) }
