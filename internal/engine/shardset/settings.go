package shardset

import "fmt"

// Limits on a volume's settings.
const (
	PageSize            = 4096
	MinCapacity         = 1 << 20
	MaxCapacity         = 16 << 40
	MinSparePercent     = 10
	MaxSparePercent     = 100
	DefaultSparePercent = 20
)

// CheckCapacity returns a capacity rounded up to whole pages, or why it is refused.
func CheckCapacity(capacity int64) (int64, error) {
	if capacity < MinCapacity || capacity > MaxCapacity {
		return 0, fmt.Errorf("a capacity of %d bytes is not between 1Mi and 16Ti", capacity)
	}
	return (capacity + PageSize - 1) / PageSize * PageSize, nil
}

// WriteQuorum returns the smallest write set that meets every other write set and any k shards.
func WriteQuorum(n, k int) int { return max(k, n-k+1) }

// DefaultMinWriteShards returns a w that leaves each write a shard to spare, unless losing a domain would then pause writes.
func DefaultMinWriteShards(n, k, maxShardsPerDomain int) int {
	return max(WriteQuorum(n, k), min(k+1, n-maxShardsPerDomain))
}

// CheckMinWriteShards says why w is refused, if it is.
func CheckMinWriteShards(n, k, w int) error {
	if least := WriteQuorum(n, k); w < least || w > n {
		return fmt.Errorf("the minimum write set of a (%d,%d) volume is %d to %d shards, not %d", n, k, least, n, w)
	}
	return nil
}
