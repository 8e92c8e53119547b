package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Shard returns the metrics of a shard's store.
func Shard(store *shardserver.Store) prometheus.Collector {
	type state = shardserver.State
	return figures[state]{store.State, []figure[state]{
		gauge("shard_used_bytes", "Bytes in the shard's segments.", func(s state) int64 { return s.UsedBytes }),
		gauge("shard_free_bytes", "Bytes free on the shard's disk.", func(s state) int64 { return s.FreeBytes }),
		gauge("shard_full", "1 while the disk has no room for a write.", func(s state) int64 { return oneIf(s.Full) }),
		gauge("shard_failed", "1 once the disk has failed a write, or lost its superblock.", func(s state) int64 { return oneIf(s.Failed || s.Damaged) }),
		counter("shard_checksum_failures", "Reads that failed their checksums.", func(s state) int64 { return int64(s.ChecksumFailures) }),
	}}
}
