package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/cli/shardlist"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const surveyInterval = 200 * time.Millisecond

// need says how many of a volume's admitted shards a command needs.
type need func(shardset.Health) int

func toRead(h shardset.Health) int  { return h.K }
func toWrite(h shardset.Health) int { return h.MinWriteShards }
func toName(shardset.Health) int    { return 1 }

// survey waits until enough shards answer, and refuses a list that is wrong.
// It changes nothing, so it comes before opening as a writer, which fences.
func (c *connection) survey(ctx context.Context, needed need) (shardset.Health, error) {
	health, err := c.awaitEnough(ctx, needed)
	if err != nil && c.doubt != nil && health.N == 0 && count(health, shardset.Foreign) > 0 {
		err = fmt.Errorf("%w; %w", err, c.doubt)
	}
	return health, err
}

func (c *connection) awaitEnough(ctx context.Context, needed need) (shardset.Health, error) {
	for start := time.Now(); ; {
		health := c.set.Survey(ctx)
		if err := c.checkList(health); err != nil {
			return health, err
		}
		err := checkEnough(health, needed)
		if err == nil {
			return health, nil
		}
		nobodyToWaitFor := count(health, shardset.Unreachable) == 0
		if nobodyToWaitFor || c.timeout > 0 && time.Since(start) >= c.timeout {
			return health, err
		}
		if err := pause.For(ctx, surveyInterval); err != nil {
			return health, err
		}
	}
}

func (c *connection) checkList(h shardset.Health) error {
	if h.N != 0 && h.N != len(h.Shards) {
		return fmt.Errorf("the volume has %d shards but the list has %d: keep each in its place, and leave a missing one's empty", h.N, len(h.Shards))
	}
	if c.config.Volume != (shardserver.VolumeID{}) {
		return nil // with no doubt which volume is meant, a stale address is harmless
	}
	for _, shard := range h.Shards {
		switch {
		case shard.State != shardset.Foreign:
		case h.N == 0: // no shard is where it belongs
			return fmt.Errorf("%s: keep each shard in its place, and leave a missing one's empty", describe(shard))
		default:
			return fmt.Errorf("%s: correct its address, or leave it empty", describe(shard))
		}
	}
	return nil
}

// refuseAliases comes before giving blank shards their indexes, which cannot be undone.
func (c *connection) refuseAliases(ctx context.Context) error {
	return shardlist.List(c.config.Addresses).RefuseAliases(ctx)
}

func checkEnough(h shardset.Health, needed need) error {
	if count(h, shardset.Blank) == len(h.Shards) {
		return errors.New("the shards are blank: run 'ecvolume format' first")
	}
	var absent []string
	for _, shard := range h.Shards {
		if shard.State != shardset.Current && shard.State != shardset.Behind {
			absent = append(absent, describe(shard))
		}
	}
	have := len(h.Shards) - len(absent)
	switch {
	case h.N == 0:
		return fmt.Errorf("no shard of the volume answers: %s", strings.Join(absent, "; "))
	case have < needed(h):
		return fmt.Errorf("too few shards: %d of %d are usable and this needs %d: %s", have, h.N, needed(h), strings.Join(absent, "; "))
	}
	return nil
}

func describe(shard shardset.ShardHealth) string {
	text := fmt.Sprintf("shard %d is %s", shard.Index, strings.ToLower(stateWord(shard.State)))
	if shard.Problem != "" {
		text += " (" + shard.Problem + ")"
	}
	return text
}

func count(h shardset.Health, state shardset.ShardState) (n int) {
	for _, shard := range h.Shards {
		if shard.State == state {
			n++
		}
	}
	return n
}

// withVolume opens the volume for use, and closes it, which flushes.
func (c *connection) withVolume(ctx context.Context, opts volume.Options, use func(*volume.Volume) error) error {
	return c.withVolumeAndBuffers(ctx, opts, func(v *volume.Volume) error {
		v.LimitMemory()
		return use(v)
	})
}

// withVolumeAndBuffers is withVolume for a verb whose own buffers would not fit under the engine's memory limit.
func (c *connection) withVolumeAndBuffers(ctx context.Context, opts volume.Options, use func(*volume.Volume) error) error {
	opts.Patience, opts.Log = c.timeout, c.writerLog
	if opts.ReadOnly {
		opts.Log = c.log
	}
	v, err := volume.Open(ctx, c.set, opts)
	if err != nil {
		return err
	}
	err = use(v)
	if closeErr := v.Close(ctx); err == nil {
		return closeErr
	}
	return err
}
