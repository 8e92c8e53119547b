package repair

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/testbed"
)

func segmentNames(c *testbed.Cluster) []string {
	files, _ := c.Shards[1].SegmentBytes()
	return slices.Sorted(maps.Keys(files))
}

// loseStripe rots so much of the first stripe on three shards that what is left does not determine it.
func loseStripe(c *testbed.Cluster) {
	name := segmentNames(c)[0]
	for _, m := range c.Shards[:3] {
		for at := int64(1000); at < 30000; at += 1000 {
			m.Disk.Rot(name, at)
		}
	}
}

func TestAScrubMendsEveryKindOfRot(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		want, names := write(t, c, 0, 1<<20), segmentNames(c)
		c.Shards[0].Disk.Rot(names[0], 30) // a header
		c.Shards[5].Disk.Rot(names[0], 9000)
		c.Shards[4].Disk.Rot(names[2], 50000)
		c.Shards[1].Disk.Rot(names[1], 9) // a mark
		c.Shards[1].Disk.Rot("superblock.0", 40)
		for _, damaged := range []int{3, 0} {
			report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{})
			if err != nil || report.DamagedBlocks != damaged || report.MendedBlocks != damaged || report.CheckedBytes < 3<<19 || report.Skipped != nil {
				t.Fatalf("got %+v, %v; want %d blocks mended", report, err, damaged)
			}
		}
		// Each of these would now be the second fault, had the first not been mended.
		c.Shards[1].Disk.Rot("superblock.1", 40)
		c.Shards[1].Disk.Rot(names[1], 30)
		c.Stop(1)
		c.Start(1)
		wantWhole(t, c, want)
	})
}

func TestAScrubReportsWhatItCannotMendAndMendsTheRest(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		names := segmentNames(c)
		loseStripe(c)
		c.Shards[0].Disk.Rot(names[1], 9000)
		if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); !errors.Is(err, shardset.ErrLost) || report.DamagedBlocks != 4 || report.MendedBlocks != 1 {
			t.Fatalf("got %+v, %v", report, err)
		}
	})
}

func TestRottenHeadersNeedNoHelpers(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 64<<10)
		for _, m := range c.Shards[:3] {
			m.Disk.Rot(segmentNames(c)[0], 30)
		}
		if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); err != nil || report.MendedBlocks != 3 {
			t.Fatalf("got %+v, %v", report, err)
		}
	})
}

func TestAScrubNamesTheShardsItSkipped(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		c.Stop(0)
		write(t, c, 0, 1<<20)
		c.Start(0)
		c.Stop(4)
		if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); !errors.Is(err, ErrBehind) || !slices.Equal(report.Skipped, []int{0, 4}) ||
			!slices.Equal(report.Behind, []int{0}) || report.DamageLeft != "" {
			t.Fatalf("got %+v, %v", report, err)
		}
		run(t, c, Options{Indexes: []int{0}})
		if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); err != nil || !slices.Equal(report.Skipped, []int{4}) {
			t.Fatalf("after the repair got %+v, %v", report, err)
		}
	})
}

func TestARebuiltBlockMustMatchTheWritersChecksum(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 64<<10)
		g, view, err := c.Connect().Identify(t.Context(), logr.Discard())
		must(t, err)
		manifest, err := view.Manifest(view.Voters())
		must(t, err)
		// A helper's block is wrong, yet passes every check on its own disk.
		segment := manifest.Segments[0]
		for stripe, err := range g.Stripes(t.Context(), segment, 0) {
			must(t, err)
			forged := make([]byte, stripe.SubSymbolSize*g.SubSymbols)
			stripe.Checksums[5] = shardserver.Checksum(forged)
			must(t, g.Each(t.Context(), shardset.MaskOf(5), nil, shardset.Deadline{Limit: time.Second},
				func(ctx context.Context, _ int, client shardserver.Client) error {
					return client.Rewrite(ctx, segment.ID, shardserver.Record{Stripe: stripe, Block: forged})
				})[5])
		}
		c.Replace(1)
		if report, err := Run(t.Context(), c.Connect(), Options{Indexes: []int{1}, Patience: time.Minute}); !errors.Is(err, shardset.ErrLost) || report.RebuiltBytes != 0 {
			t.Fatalf("got %+v, %v", report, err)
		}
		if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); !errors.Is(err, ErrBehind) || report.MendedBlocks != 1 {
			t.Fatalf("got %+v, %v", report, err)
		}
		run(t, c, Options{Indexes: []int{1}})
	})
}
