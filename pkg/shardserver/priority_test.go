package shardserver

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

func TestBackgroundReadsGiveWayOnlyWhileTheShardIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &service{store: admittedStore(t)}
		simulatedTime := func(background bool, before func()) time.Duration {
			start := time.Now()
			for range 6 {
				before()
				_, err := s.Read(t.Context(), &shardpb.ReadRequest{
					Target: targetToProto(testShard.Target), Ranges: []*shardpb.Range{{Length: maxReadBytes}}, Background: background,
				})
				must(t, err)
			}
			return time.Since(start)
		}
		nothing := func() {}
		write := func() { _, _ = s.Append(t.Context(), &shardpb.AppendRequest{}) }
		if idle, foreground := simulatedTime(true, nothing), simulatedTime(false, write); idle != 0 || foreground != 0 {
			t.Fatalf("reads waited %v on an idle shard, and %v in the foreground", idle, foreground)
		}
		if busy := simulatedTime(true, write); busy != time.Second {
			t.Fatalf("40 MiB past the first read took %v", busy)
		}
	})
}
