package cli

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// salvage lets an export that accepts loss go on without shards that are listed and down. The engine
// waits for those, as a silence is no evidence of loss, and gives up only on a place that is empty.
type salvage struct {
	*connection

	// mu lets one of several failed reads find the shards that are down.
	mu      sync.Mutex
	leftOut []leftOutShard
}

type leftOutShard struct {
	Index   int    `json:"index"`
	Address string `json:"address"`
	Problem string `json:"problem"`
}

func (s leftOutShard) String() string {
	return fmt.Sprintf("Shard %d (%s) was left out (%s). With it, less may be lost.", s.Index, s.Address, s.Problem)
}

// begin waits for every listed shard, and then leaves out those that do not answer.
func (s *salvage) begin(ctx context.Context) error {
	for start := time.Now(); ; {
		health, err := s.survey(ctx, toName)
		if err != nil {
			return err
		}
		if s.listedAnd(health, shardset.Unreachable) == 0 || s.timeout > 0 && time.Since(start) >= s.timeout {
			return s.leaveOutAbsent(ctx, health)
		}
		if err := pause.For(ctx, surveyInterval); err != nil {
			return err
		}
	}
}

func (s *salvage) listedAnd(health shardset.Health, state shardset.ShardState) shardset.Mask {
	return s.set.Addressed() & s.set.All().Where(func(i int) bool { return health.Shards[i].State == state })
}

func (s *salvage) leaveOutAbsent(ctx context.Context, health shardset.Health) error {
	if err := ctx.Err(); err != nil { // then every shard seems absent
		return err
	}
	for i := range (s.listedAnd(health, shardset.Unreachable) | s.listedAnd(health, shardset.Foreign)).Each() {
		address, err := s.book.leaveOut(i)
		if err != nil {
			return err
		}
		s.leftOut = append(s.leftOut, leftOutShard{i, address, health.Shards[i].Problem})
	}
	return nil
}

// do repeats an attempt that waited in vain for a shard which has gone down meanwhile.
// Each repeat has one shard fewer, so there are at most n.
func (s *salvage) do(ctx context.Context, attempt func() error) error {
	for {
		before := len(s.shardsLeftOut())
		failure := attempt()
		if !shardset.IsUnavailable(failure) {
			return failure
		}
		s.mu.Lock()
		err := s.leaveOutAbsent(ctx, s.set.Survey(ctx))
		s.mu.Unlock()
		if err != nil {
			return err
		}
		// With no shard left, an export of nothing but zeroes would replace the file.
		if len(s.shardsLeftOut()) == before || s.set.Addressed() == 0 {
			return failure
		}
	}
}

func (s *salvage) shardsLeftOut() []leftOutShard {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.leftOut)
}
