package cli

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

func statusCommand() *cobra.Command {
	return shardVerb(&cobra.Command{
		Use:   "status --shards A,B,…",
		Short: "Show the volume and the state of each shard",
		Long: `Show the volume and the state of each shard. It changes nothing and does not wait.
It fails only if no shard answers.`,
		Example: "  ecvolume status --shards $SHARDS --insecure --output json",
	}, runStatus)
}

type volumeSummary struct {
	VolumeID       string `json:"volumeID,omitempty"`
	N              int    `json:"n,omitempty"`
	K              int    `json:"k,omitempty"`
	T              int    `json:"t,omitempty"`
	CapacityBytes  int64  `json:"capacityBytes,omitempty"`
	SparePercent   int    `json:"sparePercent,omitempty"`
	MinWriteShards int    `json:"minWriteShards,omitempty"`
}

func summarizeVolume(h shardset.Health) volumeSummary {
	if h.N == 0 {
		return volumeSummary{}
	}
	return volumeSummary{h.Volume.String(), h.N, h.K, h.T, h.Capacity, h.SparePercent, h.MinWriteShards}
}

func (s volumeSummary) String() string {
	return fmt.Sprintf("volume %s: %s, (n,k,t) = (%d,%d,%d), writes need %d shards.",
		s.VolumeID, size.Format(s.CapacityBytes), s.N, s.K, s.T, s.MinWriteShards)
}

type shardSummary struct {
	Index            int                 `json:"index"`
	Address          string              `json:"address"`
	State            shardset.ShardState `json:"state"`
	Problem          string              `json:"problem,omitempty"`
	UsedBytes        int64               `json:"usedBytes"`
	FreeBytes        int64               `json:"freeBytes"`
	MissingBytes     int64               `json:"missingBytes"`
	ChecksumFailures uint64              `json:"checksumFailures"`
}

type statusSummary struct {
	volumeSummary
	// UnfinishedCopy means that a clone or a restore has yet to end.
	UnfinishedCopy bool           `json:"unfinishedCopy,omitempty"`
	CurrentShards  int            `json:"currentShards"`
	Shards         []shardSummary `json:"shards"`
}

func runStatus(ctx context.Context, c *connection, _ []string) (statusSummary, error) {
	health := c.set.Survey(ctx)
	summary := statusSummary{volumeSummary: summarizeVolume(health), UnfinishedCopy: health.Origin.State == shardset.CopyUnfinished, CurrentShards: count(health, shardset.Current)}
	for i, s := range health.Shards {
		summary.Shards = append(summary.Shards, shardSummary{
			s.Index, c.config.Addresses[i], s.State, s.Problem, s.UsedBytes, s.FreeBytes, s.MissingBytes, s.ChecksumFailures,
		})
	}
	if count(health, shardset.Unreachable) == len(health.Shards) {
		return summary, checkEnough(health, toName)
	}
	return summary, nil
}

func (s statusSummary) String() string {
	var b strings.Builder
	switch {
	case s.N == 0:
		b.WriteString("No shard that answers holds a volume.\n\n")
	case s.CurrentShards < s.K:
		fmt.Fprintf(&b, "Found %s\n%d shards are healthy, fewer than the %d that reading needs.\n\n", s.volumeSummary, s.CurrentShards, s.K)
	default:
		fmt.Fprintf(&b, "Found %s\n%d shards are healthy, so it survives the loss of %d more.\n\n", s.volumeSummary, s.CurrentShards, s.CurrentShards-s.K)
	}
	if s.UnfinishedCopy {
		b.WriteString("It is an unfinished copy of a snapshot, and cannot be opened until its clone or restore has ended.\n\n")
	}
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprint(table, "SHARD\tADDRESS\tSTATE\tUSED\tFREE\tMISSING\tBAD CHECKSUMS\tPROBLEM")
	for _, shard := range s.Shards {
		figures := "-\t-\t-\t-"
		if shard.State != shardset.Unreachable {
			figures = fmt.Sprintf("%s\t%s\t%s\t%d", size.Format(shard.UsedBytes), size.Format(shard.FreeBytes),
				size.Format(shard.MissingBytes), shard.ChecksumFailures)
		}
		_, _ = fmt.Fprintf(table, "\n%d\t%s\t%s\t%s\t%s", shard.Index, shard.Address, stateWord(shard.State), figures, shard.Problem)
	}
	_ = table.Flush()
	return b.String()
}

// stateWord is a state as people read it, here and in an ECVolume. The JSON keeps the engine's name for it.
func stateWord(state shardset.ShardState) string {
	if state == shardset.Current {
		return "Healthy"
	}
	return string(state)
}
