package ecvolume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const surveyTimeout = 30 * time.Second

// question is what to ask a volume's shards. An answer is only ever given to the very question that it was for.
type question struct {
	Volume shardserver.VolumeID
	Keys   pki.KeyPair
	// Addresses are the primary disks'. WithCandidates, if set, has the replacements in their places.
	Addresses, WithCandidates []string
	// Doubtful are the addresses on nodes that are not ready.
	Doubtful []string
	// Format, if set, is done first.
	Format *shardset.FormatOptions
	// Stamp changes with every event that makes earlier answers stale, such as a restart or the end of a Job.
	Stamp string
}

type answer struct {
	health, withCandidates shardset.Health
	// formatted is true once Format has finished, now or earlier.
	formatted bool
	err       error
}

func (a answer) worseThan(earlier *answer) bool {
	return earlier != nil && slices.ContainsFunc(earlier.health.Shards, func(was shardset.ShardHealth) bool {
		return was.State == shardset.Current && was.Index < len(a.health.Shards) && a.health.Shards[was.Index].State != shardset.Current
	})
}

// put waits for the shards of lost nodes only if the others are too few to write to. A dead node would otherwise
// slow every step of the healing of every volume that it had a shard of.
func (q question) put(ctx context.Context) answer {
	if len(q.Doubtful) == 0 || q.Format != nil {
		return q.putToAll(ctx)
	}
	trusted := q
	trusted.Addresses, trusted.WithCandidates = without(q.Addresses, q.Doubtful), without(q.WithCandidates, q.Doubtful)
	a := trusted.putToAll(ctx)
	healthy := 0
	for _, shard := range a.health.Shards {
		if shard.State == shardset.Current {
			healthy++
		}
	}
	if healthy == 0 || healthy < a.health.MinWriteShards {
		return q.putToAll(ctx)
	}
	return a
}

func without(addresses, unwanted []string) []string {
	addresses = slices.Clone(addresses)
	for i, address := range addresses {
		if slices.Contains(unwanted, address) {
			addresses[i] = ""
		}
	}
	return addresses
}

func (q question) putToAll(ctx context.Context) answer {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	var (
		a             answer
		candidates    sync.WaitGroup
		candidatesErr error
	)
	if q.WithCandidates != nil {
		candidates.Go(func() {
			candidatesErr = q.dial(q.WithCandidates, func(set *shardset.Set) { a.withCandidates = set.Survey(ctx) })
		})
	}
	var formatErr error
	err := q.dial(q.Addresses, func(set *shardset.Set) {
		if q.Format != nil {
			if formatErr = set.Format(ctx, *q.Format); formatErr == nil || errors.Is(formatErr, shardset.ErrFormatted) {
				a.formatted, formatErr = true, nil
			}
		}
		a.health = set.Survey(ctx)
	})
	candidates.Wait()
	a.err = errors.Join(err, candidatesErr, formatErr)
	return a
}

func (q question) dial(addresses []string, use func(*shardset.Set)) error {
	credentials, err := shardserver.TLS(func() (shardserver.KeyPair, error) { return q.Keys, nil })
	if err != nil {
		return err
	}
	set, err := shardset.Dial(shardset.Config{Addresses: addresses, Credentials: credentials, Volume: q.Volume})
	if err != nil {
		return err
	}
	use(set)
	return set.Close()
}
