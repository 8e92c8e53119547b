// Package shardpb holds the shard's gRPC service and messages.
package shardpb

//go:generate go -C ../../../../hack/tools/proto run . ../../../pkg/shardserver/internal/shardpb/shard.proto
