package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// diskSummary names the shards whose disks cannot hold their part of a full volume.
type diskSummary struct {
	SmallDisks []smallDisk `json:"smallDisks,omitempty"`
}

type smallDisk struct {
	Index   int    `json:"index"`
	Address string `json:"address"`
	// RoomBytes is what the shard uses and what its disk has free.
	RoomBytes   int64 `json:"roomBytes"`
	NeededBytes int64 `json:"neededBytes"`
}

// judgeDisks says nothing of a shard that does not answer, and cannot see that shards share a disk.
func (c *connection) judgeDisks(h shardset.Health) (s diskSummary) {
	if h.N == 0 {
		return s
	}
	needed := volume.ShardBytes(h.Capacity, h.K, h.SparePercent)
	for i, shard := range h.Shards {
		room := shard.UsedBytes + shard.FreeBytes
		if shard.State != shardset.Unreachable && shard.State != shardset.Foreign && room < needed {
			s.SmallDisks = append(s.SmallDisks, smallDisk{i, c.book.address(i), room, needed})
		}
	}
	return s
}

func (s diskSummary) warn(cmd *cobra.Command) {
	if len(s.SmallDisks) == 0 {
		return
	}
	var disks []string
	for _, disk := range s.SmallDisks {
		disks = append(disks, fmt.Sprintf("shard %d (%s) has %s", disk.Index, disk.Address, size.Format(disk.RoomBytes)))
	}
	cmd.PrintErrf("Warning: a full volume needs %s on each shard's disk, but %s. Writes will wait once a disk is full.\n",
		size.Format(s.SmallDisks[0].NeededBytes), strings.Join(disks, ", "))
}
