// Package shardserver is one shard of a volume: the store on its disk, the gRPC service and its client.
// Reads and appends bypass gRPC's transport where they can.
//
// A shard keeps a superblock and, for each segment, a prefix of that segment's records. It checks checksums
// and ballots. It knows nothing of what stripes or manifests mean, and does no field arithmetic.
package shardserver
