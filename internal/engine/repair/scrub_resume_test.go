package repair

import (
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// stored is a report as the next process reads it.
func stored(t *testing.T, report ScrubReport) *ScrubReport {
	t.Helper()
	text, err := json.Marshal(report)
	must(t, err)
	var read ScrubReport
	must(t, json.Unmarshal(text, &read))
	return &read
}

// step runs the shortest leg that there is.
func step(t *testing.T, c *testbed.Cluster, earlier *ScrubReport) (*ScrubReport, error) {
	t.Helper()
	report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{Resume: earlier, StopAfter: 1})
	if report.Paused == report.Finished {
		t.Fatalf("got %+v, %v", report, err)
	}
	return stored(t, report), err
}

func firstStep(t *testing.T, c *testbed.Cluster) *ScrubReport {
	t.Helper()
	report, _ := step(t, c, nil)
	if !report.Paused {
		t.Fatalf("one step was the whole scrub: %+v", report)
	}
	return report
}

func TestLegsAddUpToOneScrubWhereverItIsInterrupted(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		whole, err := Scrub(t.Context(), c.Connect(), ScrubOptions{})
		must(t, err)
		// Each leg is cut off at one of its requests, and the first that is long enough ends the test.
		for requests, resumed := 1, 0; ; requests++ {
			ctx, cancel := context.WithCancel(t.Context())
			left := requests
			c.SetRoute(func(*testbed.Machine, string) testbed.Fate {
				if left--; left == 0 {
					cancel()
				}
				return testbed.Fate{}
			})
			report, err := Scrub(ctx, c.Connect(), ScrubOptions{})
			cancel()
			c.SetRoute(nil)
			if err == nil {
				if resumed < 10 {
					t.Fatalf("only %d legs could be resumed", resumed)
				}
				return
			}
			if report.Position == nil {
				continue
			}
			resumed++
			report, err = Scrub(t.Context(), c.Connect(), ScrubOptions{Resume: stored(t, report)})
			if err != nil || !report.Finished || report.Position != nil || report.CheckedBytes != whole.CheckedBytes || report.Skipped != nil {
				t.Fatalf("cut off at request %d: got %+v, %v; want %+v", requests, report, err, whole)
			}
		}
	})
}

func TestAScrubGoesOnInsideASegmentAndKeepsItsCounts(t *testing.T) {
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: 16 << 20}, func(t *testing.T, c *testbed.Cluster) {
		v, err := volume.Open(t.Context(), c.Connect(), volume.Options{})
		must(t, err)
		for i := range int64(3) {
			must(t, errors.Join(v.Write(t.Context(), slices.Repeat([]byte{1}, 3<<20), i*3<<20), v.Flush(t.Context())))
		}
		must(t, v.Close(t.Context()))
		name := segmentNames(c)[0]
		c.Shards[0].Disk.Rot(name, 9000)
		c.Shards[1].Disk.Rot(name, 2<<20)
		first := firstStep(t, c)
		if first.MendedBlocks != 1 || first.Position.Offset == 0 || first.Position.Offset > 2<<20 {
			t.Fatalf("the first leg: %+v at %+v", first, first.Position)
		}
		c.Shards[2].Disk.Rot(name, 9000) // behind the position, so found only by starting over
		report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{Resume: first})
		if err != nil || report.DamagedBlocks != 2 || report.MendedBlocks != 2 || report.CheckedBytes != first.TotalBytes {
			t.Fatalf("got %+v, %v after %+v", report, err, first)
		}
	})
}

func TestALaterLegKeepsWhatAnEarlierOneCouldNotDo(t *testing.T) {
	for name, test := range map[string]struct {
		before, between func(*testing.T, *testbed.Cluster)
		skipped         []int
		err             error
	}{
		"a shard was away": {
			before:  func(_ *testing.T, c *testbed.Cluster) { c.Stop(4) },
			between: func(_ *testing.T, c *testbed.Cluster) { c.Start(4) },
			skipped: []int{4},
		},
		"a disk was replaced": {
			before:  func(*testing.T, *testbed.Cluster) {},
			between: func(t *testing.T, c *testbed.Cluster) { c.Replace(2); run(t, c, Options{Indexes: []int{2}}) },
			skipped: []int{2},
		},
		"a shard was behind, and is repaired": {
			before:  func(t *testing.T, c *testbed.Cluster) { loseFile(t, c, 3) },
			between: func(t *testing.T, c *testbed.Cluster) { run(t, c, Options{Indexes: []int{3}}) },
			skipped: []int{3},
		},
		"a shard was behind, and is away": {
			before:  func(t *testing.T, c *testbed.Cluster) { loseFile(t, c, 3) },
			between: func(_ *testing.T, c *testbed.Cluster) { c.Stop(3) },
			skipped: []int{3}, err: ErrBehind,
		},
		"a stripe was lost": {
			before:  func(_ *testing.T, c *testbed.Cluster) { loseStripe(c) },
			between: func(*testing.T, *testbed.Cluster) {},
			err:     shardset.ErrLost,
		},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				write(t, c, 0, 1<<20)
				test.before(t, c)
				first := firstStep(t, c)
				test.between(t, c)
				report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{Resume: first})
				if !errors.Is(err, test.err) || !report.Finished || !slices.Equal(report.Skipped, test.skipped) {
					t.Fatalf("got %+v, %v", report, err)
				}
			})
		})
	}
}

// loseFile removes a shard's first segment, and starts the shard again.
func loseFile(t *testing.T, c *testbed.Cluster, index int) {
	must(t, c.Shards[index].Disk.Mount().Remove(segmentNames(c)[0]))
	c.Start(index)
}

func TestAScrubEndsBesideAWriterThatOutrunsIt(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		data := write(t, c, 0, 2<<20)
		segments, report := len(segmentNames(c)), firstStep(t, c)
		v := openVolume(t, c.Connect(), volume.Options{})
		for legs := 1; !report.Finished; legs++ {
			if legs > segments {
				t.Fatalf("%d legs have not ended a scrub of %d segments", legs, segments)
			}
			must(t, errors.Join(v.Write(t.Context(), data[:1<<20], 1<<20), v.Flush(t.Context())))
			var err error
			if report, err = step(t, c, report); err != nil || report.Skipped != nil {
				t.Fatalf("got %+v, %v", report, err)
			}
		}
	})
}

func TestAShardThatIsBehindCostsNoInventoryForEachStep(t *testing.T) {
	inventories := func(size int) (count int) {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			c.Stop(0)
			write(t, c, 0, size)
			c.Start(0)
			c.SetRoute(func(_ *testbed.Machine, method string) testbed.Fate {
				if method == "Status" {
					count++
				}
				return testbed.Fate{}
			})
			if _, err := Scrub(t.Context(), c.Connect(), ScrubOptions{}); !errors.Is(err, ErrBehind) || !strings.Contains(err.Error(), "repair --index 0") {
				t.Fatalf("got %v", err)
			}
		})
		return count
	}
	if few, many := inventories(512<<10), inventories(3<<20); few == 0 || many != few {
		t.Fatalf("a small volume took %d inventories, and a larger one %d", few, many)
	}
}

func TestAScrubRefusesAPositionThatIsNotItsOwn(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		write(t, c, 0, 1<<20)
		first := firstStep(t, c)
		for want, spoil := range map[string]func(*ScrubReport){
			"no position":    func(r *ScrubReport) { r.Position = nil },
			"another volume": func(r *ScrubReport) { r.Position.VolumeID = shardserver.VolumeID{1}.String() },
			"segment's id":   func(r *ScrubReport) { r.Position.LastSegment = "7" },
			"negative":       func(r *ScrubReport) { r.Position.Offset = -1 },
			"between 0":      func(r *ScrubReport) { r.Skipped = []int{-1} },
		} {
			spoilt := stored(t, *first)
			spoil(spoilt)
			if report, err := Scrub(t.Context(), c.Connect(), ScrubOptions{Resume: spoilt, Patience: time.Second}); err == nil || !strings.Contains(err.Error(), want) || report.Finished {
				t.Errorf("got %+v, %v; want %q", report, err, want)
			}
		}
	})
}

// The model is a full 16 TiB volume whose writer adds and cleans segments between any two legs, under ever new epochs.
func TestAScrubOf16TiBChecksEachByteOnce(t *testing.T) {
	const segments, length = 20_000, 250 << 20 // a shard's part of 1,000 MiB at k = 4
	random := rand.New(rand.NewPCG(1, 2))
	var manifest shardset.Manifest
	next := shardserver.SegmentID{Epoch: 1 << 63}
	add := func() {
		next.Number++
		manifest.Segments = append(manifest.Segments, shardset.Segment{ID: next, Length: length})
	}
	for range segments {
		add()
	}
	position := wholeLog(manifest).position(shardserver.VolumeID{}, nil)
	checked := map[shardserver.SegmentID]int64{}
	for legs := 0; ; legs++ {
		left, err := stored(t, ScrubReport{Position: position}).Position.span()
		must(t, err)
		todo := left.in(manifest)
		if len(todo) == 0 {
			break
		}
		if legs > 1000 {
			t.Fatalf("%d segments are left after %d legs", len(todo), legs)
		}
		budget := random.Int64N(200 * length)
		for _, segment := range todo {
			from := left.start(segment)
			if from != checked[segment.ID] {
				t.Fatalf("segment %v is checked up to %d, and goes on at %d", segment.ID, checked[segment.ID], from)
			}
			left.segment, left.offset = segment.ID, min(segment.Length, from+budget)
			checked[segment.ID] = left.offset
			if budget -= left.offset - from; budget == 0 {
				break
			}
		}
		position = left.position(shardserver.VolumeID{}, nil)
		next.Epoch++
		count := len(manifest.Segments)
		manifest.Segments = slices.DeleteFunc(manifest.Segments, func(s shardset.Segment) bool {
			return random.IntN(500) == 0 || s.ID == left.segment && legs%3 == 0
		})
		for range count - len(manifest.Segments) + 110 { // more than a leg checks
			add()
		}
	}
	survivors := 0
	for _, segment := range manifest.Segments {
		if segment.ID.Number <= segments {
			if survivors++; checked[segment.ID] != length {
				t.Fatalf("segment %v is checked up to %d", segment.ID, checked[segment.ID])
			}
		}
	}
	if survivors < segments/2 {
		t.Fatalf("only %d segments outlived the scrub", survivors)
	}
}
