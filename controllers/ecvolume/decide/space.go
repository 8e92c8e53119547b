package decide

import (
	"cmp"
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	bytesize "github.com/ecvolume/ecvolume/internal/base/size"
)

// FileSystemName is a file system's id as a status gives it.
func FileSystemName(id uint64) string { return fmt.Sprintf("%016x", id) }

// reportSpace says which disks are full, and which would be before the volume is.
func (v *Volume) reportSpace(status *v1alpha1.ECVolumeStatus) {
	if !v.Formatted {
		return
	}
	// A shard's two figures are not of one instant, and leave out what its file system wastes. So a disk gets some
	// slack, and more before it is named than after: one at the edge does not flap.
	slack := v.ShardBytes / 100
	if !meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionSpacious) {
		slack *= 2
	}
	var full, small, shared, crowded []int
	for i, shard := range v.Shards {
		switch disk := shard.Serving(); {
		case !disk.writable():
		case disk.Health.Full || disk.Health.FreeBytes == 0:
			full = append(full, i)
			status.Shards[i].Message = cmp.Or(status.Shards[i].Message, "its disk is full")
		case disk.Health.UsedBytes+disk.Health.FreeBytes < v.ShardBytes-slack:
			small = append(small, i)
			status.Shards[i].Message = cmp.Or(status.Shards[i].Message, "its disk is too small for the capacity")
		case disk.Health.UsedBytes+disk.Health.FreeBytes-disk.OwedToOthers < v.ShardBytes-slack:
			shared = append(shared, i)
			status.Shards[i].Message = cmp.Or(status.Shards[i].Message, "its disk is too small for all the shards that share it")
		case v.crowdedBySnapshots(disk):
			crowded = append(crowded, i)
		}
	}
	var (
		short     Obstacle
		sentences []string
	)
	if len(full) > 0 {
		short.Reason, sentences = "DiskFull", append(sentences, fmt.Sprintf("The disk is full on %s.", NameShards(full)))
	}
	if len(small) > 0 {
		short.Reason = cmp.Or(short.Reason, "DiskTooSmall")
		sentences = append(sentences, fmt.Sprintf("The disk will be full before the volume is on %s.", NameShards(small)))
	}
	if len(shared) > 0 {
		short.Reason = cmp.Or(short.Reason, "DiskOvercommitted")
		sentences = append(sentences, fmt.Sprintf("Other shards share the file system of %s, and it cannot hold them all once their volumes are full.", NameShards(shared)))
	}
	short.Message = fmt.Sprintf("%s Each shard needs %s for its own files. Remove other files from the disk, enlarge it, or move the shard.",
		strings.Join(sentences, " "), bytesize.Format(v.ShardBytes))
	if short.Reason == "" && len(crowded) > 0 {
		short = Obstacle{"SnapshotsNeedSpace", fmt.Sprintf("The disk is over four fifths full on %s, and each change to the volume takes more while it has snapshots. "+
			"Writes wait once it is full. Delete snapshots, or enlarge the disks; the operator asks for that where their class allows.", NameShards(crowded))}
	} else if len(v.Snapshots) > 0 {
		short.Message += " What snapshots hold comes on top, so deleting some may help."
	}
	SetCondition(status, v1alpha1.ConditionSpacious, short, "No shard that answers is short of disk space.")
}
