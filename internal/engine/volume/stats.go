package volume

// Stats is a volume's figures. Counters start at Open.
type Stats struct {
	// WriteSet is the number of shards that take writes.
	WriteSet int `json:"writeSet"`
	// LiveBytes is the data in the volume, and UsedBytes what that takes on all n shards.
	LiveBytes int64 `json:"liveBytes"`
	UsedBytes int64 `json:"usedBytes"`
	// SnapshotBytes is the data that only snapshots have. It is not part of LiveBytes.
	Snapshots     int   `json:"snapshots,omitempty"`
	SnapshotBytes int64 `json:"snapshotBytes,omitempty"`
	// WantedShardBytes is what one shard's segments may come to take, with the snapshots as they are. DiskShardBytes is
	// what w of the disks have for them. Only a writer knows either.
	WantedShardBytes int64 `json:"wantedShardBytes,omitempty"`
	DiskShardBytes   int64 `json:"diskShardBytes,omitempty"`
	// WrittenBytes is what users wrote, in whole pages. LoggedBytes is the payload that went to the log:
	// theirs, the checkpoints, and the CleanedBytes that the cleaner moved.
	WrittenBytes int64 `json:"writtenBytes"`
	LoggedBytes  int64 `json:"loggedBytes"`
	CleanedBytes int64 `json:"cleanedBytes"`
	// ReplayStripes is how many descriptors a restart would read.
	ReplayStripes    int64  `json:"replayStripes"`
	ChecksumFailures uint64 `json:"checksumFailures"`
	// Waiting and WaitingFor are Waits.Current.
	Waiting    string     `json:"waiting,omitempty"`
	WaitingFor WaitReason `json:"waitingFor,omitempty"`
	// Uncertain is as in Loss, for a volume opened with AcceptLoss.
	Uncertain bool `json:"uncertain,omitempty"`
}

// Stats returns the volume's figures.
func (v *Volume) Stats() Stats {
	catalog, uncertain := v.reader.source.current()
	totals, shards := catalog.Totals(), int64(v.group.N)
	stats := Stats{
		Snapshots: totals.Snapshots.Count, SnapshotBytes: totals.Snapshots.HeldPages * pageSize,
		LiveBytes: (totals.LivePages - totals.Snapshots.HeldPages) * pageSize, UsedBytes: totals.All.Bytes * shards, ReplayStripes: totals.Replay.Stripes,
		ChecksumFailures: v.group.ChecksumFailures(), Uncertain: uncertain,
	}
	stats.WaitingFor, stats.Waiting = v.options.Waits.Current()
	if w := v.writer; w != nil {
		stats.WriteSet, stats.UsedBytes = w.log.committed.Load().members.Count(), w.log.space.used()*shards
		stats.WantedShardBytes, stats.DiskShardBytes = w.log.space.disk()
		stats.WrittenBytes, stats.LoggedBytes, stats.CleanedBytes = w.buffer.written.Load(), w.log.logged.Load(), w.maintainer.cleaner.moved.Load()
	}
	return stats
}
