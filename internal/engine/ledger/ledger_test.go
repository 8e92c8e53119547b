package ledger

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

var rounds = flag.Uint64("rounds", 1, "how many seeds to run for each spare percent")

// codes has n, k and ℓ: the narrowest, the usual, and those with the dearest descriptors and padding.
var codes = [][3]int{{2, 1, 1}, {7, 1, 36}, {3, 2, 1}, {6, 4, 4}, {9, 8, 1}, {14, 10, 16}, {20, 16, 256}, {32, 31, 1}, {32, 30, 256}}

func shapeOf(code [3]int, capacity int64, sparePercent int) Shape {
	return Shape{N: code[0], K: code[1], SubSymbols: code[2], Capacity: capacity / pageSize * pageSize, SparePercent: sparePercent}
}

// eachShape runs a test at every spare percent, with capacities whose logarithm is uniform, and then at the corners.
func eachShape(t *testing.T, largest int64, test func(*testing.T, *model)) {
	run := func(seed uint64, shape Shape) {
		shape.Capacity = min(shape.Capacity, largest)
		t.Run(fmt.Sprintf("seed %d, %+v", seed, shape), func(t *testing.T) {
			test(t, newModel(t, rand.New(rand.NewPCG(seed, 1)), shape))
		})
	}
	for round := range *rounds {
		random := rand.New(rand.NewPCG(round, 0))
		for spare := shardset.MinSparePercent; spare <= shardset.MaxSparePercent; spare++ {
			const upTo256GiB = 18
			capacity := int64(shardset.MinCapacity * math.Exp2(upTo256GiB*random.Float64()))
			run(random.Uint64(), shapeOf(codes[random.IntN(len(codes))], capacity, spare))
		}
		for _, code := range codes {
			for _, capacity := range []int64{shardset.MinCapacity, 8 << 30, 512 << 30} {
				run(random.Uint64(), shapeOf(code, capacity, shardset.MinSparePercent))
			}
		}
		run(random.Uint64(), shapeOf(codes[random.IntN(len(codes))], 2<<40, 10+random.IntN(91)))
		run(random.Uint64(), shapeOf([][3]int{{6, 4, 4}, {32, 30, 256}, {2, 1, 1}}[round%3], shardset.MaxCapacity, shardset.MinSparePercent))
	}
}

// allows stops the faults and the user, and maintains until a request is allowed or there is nothing more to do.
func (m *model) allows(request func() Verdict) bool {
	m.t.Helper()
	m.busy, m.faulty = 0, 0
	m.storeBatch()
	m.storeBatch()
	// Each step but a checkpoint's drops a segment.
	for limit := 4*m.Log.All.Segments + 4*m.mapCost(m.Log.Map)/m.chunk + 100; request() != Allowed; limit-- {
		if limit == 0 {
			m.t.Fatalf("maintenance goes on for ever: %+v", m.Ledger)
		}
		if m.maintain() == Rest {
			return request() == Allowed
		}
	}
	return true
}

func (m *model) allowsWrite() bool {
	m.t.Helper()
	return m.allows(func() Verdict { return m.AllowWrite(m.StripePages) })
}

func TestFromAnyStateATrimAndAWriteComplete(t *testing.T) {
	t.Parallel()
	eachShape(t, shardset.MaxCapacity, func(t *testing.T, m *model) {
		if m.opBytes -= int64(m.random.IntN(2)); m.Budget > 1<<30 || m.oneIn(2) {
			m.age(m.random.Int64N(m.writeFloor + m.Segment))
		}
		for range 6 {
			m.busy, m.faulty, m.Degraded = []int{1, 1, 10}[m.random.IntN(3)], []int{0, 2, 3, 50}[m.random.IntN(4)], m.oneIn(4)
			for range 20 {
				for range m.random.IntN(10) {
					m.act()
				}
				if m.maintain(); m.Exhausted() {
					t.Fatalf("disks of the stated size are exhausted: %+v", m.Ledger)
				}
				if work := m.Work(m.Log.Replay); work > m.ReplayLimit()*5/4 {
					t.Fatalf("a replay is %d of work, and the limit is %d", work, m.ReplayLimit())
				}
			}
			m.wantRequestsAllowed()
		}
	})
}

// Each failure leaves a stripe behind the end of a segment, unless the stripe was to be the first.
func TestFailuresWithoutEndDoNotUseUpTheReserve(t *testing.T) {
	t.Parallel()
	m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], 256<<30, shardset.MinSparePercent))
	m.age(0)
	m.busy, m.faulty, m.neverCrashes = 1, 2, true
	for range 200 {
		if m.maintain(); m.Headroom() < -m.stripe {
			t.Fatalf("the invariant is broken: %+v", m.Ledger)
		}
	}
}

// Other files take part of the disks, or the first release has used up the reserves.
func TestWithTooLittleDiskTheFigureGivenIsEnough(t *testing.T) {
	t.Parallel()
	eachShape(t, 32<<30, func(t *testing.T, m *model) {
		m.age(-m.random.Int64N(m.cleaning))
		m.Disk = m.Used() + m.random.Int64N(m.Budget-m.Used()+1)>>m.random.IntN(12)
		if m.allowsWrite() {
			return
		}
		if !m.Exhausted() || m.DiskNeeded() <= m.Disk {
			t.Fatalf("a write waits with no word of why: %+v", m.Ledger)
		}
		if m.Disk = m.DiskNeeded(); !m.allowsWrite() {
			t.Fatalf("the disk that was asked for is not enough: %+v", m.Ledger)
		}
	})
}

func TestAnIdleVolumeComesToRest(t *testing.T) {
	t.Parallel()
	for i, code := range codes {
		m := newModel(t, rand.New(rand.NewPCG(uint64(i), 0)), shapeOf(code, 4<<30, shardset.DefaultSparePercent))
		m.age(0)
		m.Idle = true
		m.allows(func() Verdict { return NoRoom })
		if live := m.pagesCost(m.Log.LivePages) + m.mapCost(m.Log.Map); m.Used() > live+live/idleSlack {
			t.Errorf("%v rests with %d bytes for %d", code, m.Used(), live)
		}
	}
}

// Synced trims of holes make a long replay out of almost no bytes, and nothing for a checkpoint to save.
func TestTinyStripesAreNeverRefusedForGood(t *testing.T) {
	t.Parallel()
	m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], 1<<30, shardset.DefaultSparePercent))
	m.age(m.Budget / 2)
	for range 2 * m.ReplayLimit() / stripeWork {
		if m.allowLargestTrim() != Allowed && !m.allows(m.allowLargestTrim) {
			t.Fatalf("a trim waits, and there is nothing to do: %+v", m.Ledger)
		}
		m.storeBatch()
	}
}

func TestSmallStripesAndSegmentsAreMerged(t *testing.T) {
	t.Parallel()
	for name, stripesPerSegment := range map[string]int64{"stripes": 4000, "segments": 1} {
		m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], 64<<30, shardset.DefaultSparePercent))
		for m.Log.Map.Stripes < 2*baseStripes && m.Log.All.Segments < 2*baseSegments {
			m.startSegment(false)
			m.update(m.tail, func() {
				m.tail.Stripes, m.tail.LivePages, m.tail.Bytes = stripesPerSegment, stripesPerSegment, stripesPerSegment*m.recordBytes(pageSize, 0)
			})
		}
		m.allows(func() Verdict { return NoRoom })
		if m.Log.Map.Stripes > baseStripes*5/4 || m.Log.All.Segments > baseSegments*5/4 {
			t.Errorf("small %s are left: %+v", name, m.Log)
		}
	}
}

// A checkpoint of the largest map is a thousand slices, with the user's stripes in between.
func TestTheLargestCheckpointEndsAndLetsWritesThrough(t *testing.T) {
	t.Parallel()
	m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], shardset.MaxCapacity, shardset.DefaultSparePercent))
	for i := range m.leaves {
		m.updateLeaf(&m.leaves[i], func() { m.leaves[i].entries = LeafPages })
	}
	write := func() (stripes int) {
		for ; m.AllowWrite(m.StripePages) == Allowed && stripes < 100; stripes++ {
			m.storeBatch()
		}
		return stripes
	}
	for m.maintain() != BeginCheckpoint {
		write()
	}
	for slices, silent := 0, 0; m.checkpoint.running; slices++ {
		if silent++; write() > 0 {
			silent = 0
		}
		if m.maintain(); silent > 32 || slices > 2000 {
			t.Fatalf("writes have waited for %d of %d slices", silent, slices)
		}
	}
	if m.AllowWrite(1) != Allowed {
		t.Fatalf("writes wait after the checkpoint: %+v", m.Log.Replay)
	}
}

// This is step 3 of the ledger's argument, for every code of up to eight parities. More spare space only adds garbage.
func TestEveryFullVolumeHasGarbageEnough(t *testing.T) {
	t.Parallel()
	for n := 2; n <= 32; n++ {
		for r := 1; r <= min(8, n-1); r++ {
			for subSymbols := r; subSymbols <= 256; subSymbols *= r {
				for capacity := float64(shardset.MinCapacity); capacity < shardset.MaxCapacity*1.1; capacity *= math.Sqrt2 {
					shape := shapeOf([3]int{n, n - r, subSymbols}, min(int64(capacity), shardset.MaxCapacity), shardset.MinSparePercent)
					for _, shape.Stamped = range []bool{false, true} {
						checkGarbage(t, shape)
					}
					shape.SparePercent = 15 // from where stamps get no room of their own
					checkGarbage(t, shape)
				}
				if r == 1 {
					break
				}
			}
		}
	}
}

func checkGarbage(t *testing.T, shape Shape) {
	s, pages := NewSizes(shape), shape.Capacity/pageSize
	stripes, leaves := 2*(baseStripes+pages/pagesPerStripe), (pages+LeafPages-1)/LeafPages
	largest := MapSize{Leaves: leaves, Stamped: s.stamped(leaves), Entries: pages, Spans: leaves, Tables: min(pages, 2*baseSegments+8*pages/(s.Segment*int64(shape.K)/pageSize)), Stripes: min(pages, stripes)}
	data := s.Budget - s.checkpointRoom(largest) - s.cleaning - s.writeFloor
	garbage := data - s.pagesCost(pages)
	// A pass takes victims of at least the average share, until the fullest segment would not fit.
	victims := min(data, s.passRoom-s.padding-s.pagesCost(s.Segment*int64(shape.K)/pageSize+s.StripePages))
	if won := float64(victims) * float64(garbage) / float64(data); won <= float64(s.padding) {
		t.Fatalf("%+v: a pass wins %.0f bytes and may waste %d", shape, won, s.padding)
	}
}

func TestTheCostsCoverTheRecords(t *testing.T) {
	t.Parallel()
	for _, code := range codes {
		s := NewSizes(shapeOf(code, shardset.MaxCapacity, shardset.MinSparePercent))
		for pages := int64(1); pages <= s.StripePages; pages++ {
			if record := s.recordBytes(pages*pageSize, pages*s.opBytes) + s.perFile; record > s.pagesCost(pages)+s.padding {
				t.Fatalf("%v: %d pages take %d bytes", code, pages, record)
			}
			items := MapSize{Leaves: 1, Entries: pages * 97, Spans: pages}
			if record := s.recordBytes(items.Bytes()) + s.perFile; record > s.mapCost(items)+s.padding {
				t.Fatalf("%v: %+v take %d bytes", code, items, record)
			}
		}
	}
}
