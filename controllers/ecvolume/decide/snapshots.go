package decide

// The disks grow for snapshots by a quarter at a time, once they are four fifths full. That goes by what the shards hold,
// so it needs no engine, and ends: the cleaner keeps that within what the volume and its snapshots need.

// DiskFor is the size of a PVC for some files. A file system keeps part of it for its journal, its tables and root.
func DiskFor(files int64) int64 {
	const mebibyte, fixedOverhead = 1 << 20, 64 << 20
	return (files + files/10 + fixedOverhead + mebibyte - 1) / mebibyte * mebibyte
}

func (v *Volume) mostUsed() (most int64) {
	for _, shard := range v.Shards {
		if disk := shard.Serving(); disk.voter() {
			most = max(most, disk.Health.UsedBytes)
		}
	}
	return most
}

// DiskBytesForData is the size of a PVC that takes what a shard holds now. It is zero unless snapshots have made that
// more than the capacity accounts for.
func (v *Volume) DiskBytesForData() int64 {
	if used := v.mostUsed(); used > v.ShardBytes {
		return DiskFor(used)
	}
	return 0
}

func crowds(used, room int64) bool { return used > room-room/5 }

// diskBytesForSnapshots is the size of a PVC that leaves snapshots room to grow, or zero.
func (v *Volume) diskBytesForSnapshots() int64 {
	files, used := v.ShardBytes, v.mostUsed()
	if len(v.Snapshots) == 0 || files < 4 || !crowds(used, files) {
		return 0
	}
	for crowds(used, files) && files < maxShardBytes {
		files += files / 4
	}
	return DiskFor(files)
}

// maxShardBytes is above what any volume's shard holds, and bounds what a shard's word can have the operator ask for.
const maxShardBytes = 128 << 40

func (v *Volume) crowdedBySnapshots(disk *Disk) bool {
	return len(v.Snapshots) > 0 && crowds(disk.Health.UsedBytes, disk.Health.UsedBytes+disk.Health.FreeBytes)
}

func (v *Volume) planGrowthForSnapshots(plan *Plan) {
	wanted := v.diskBytesForSnapshots()
	for _, shard := range v.Shards {
		if disk := shard.Serving(); disk != nil && disk.Claim == ClaimBound && disk.Expandable && max(disk.Bytes, disk.RequestedBytes) < wanted {
			plan.Resize = append(plan.Resize, Resize{disk, wanted})
		}
	}
}
