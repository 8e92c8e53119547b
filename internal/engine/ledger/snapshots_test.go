package ledger

import (
	"math/rand/v2"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// takeSnapshot has the pages that are overwritten from now on kept, and gives the map a layer of leaves.
func (m *model) takeSnapshot() {
	m.shape.Stamped = true
	m.Sizes = NewSizes(m.shape)
	m.opBytes, m.tail = m.Sizes.opBytes, nil
	m.Log.Snapshots.Count++
	m.leaves = append(m.leaves, make([]modelLeaf, min(len(m.leaves), 1<<12))...)
	for i := m.baseLeaves(); i < len(m.leaves); i++ {
		m.updateLeaf(&m.leaves[i], func() { m.leaves[i].stamped = true })
	}
}

func (m *model) baseLeaves() int { return int((m.capacity() + LeafPages - 1) / LeafPages) }

// hold jumps to snapshots that hold about that many pages more, in full segments.
func (m *model) hold(pages int64) {
	stripe := m.recordBytes(m.StripePages*pageSize, m.StripePages*m.opBytes)
	for m.tail = nil; pages >= m.StripePages; m.tail = nil {
		stripes := min((m.Segment+stripe-1)/stripe, pages/m.StripePages)
		m.startSegment(false)
		m.update(m.tail, func() {
			m.tail.Bytes, m.tail.Stripes, m.tail.LivePages, m.tail.Replayed = stripes*stripe, stripes, stripes*m.StripePages, false
		})
		m.Log.Snapshots.HeldPages, pages = m.Log.Snapshots.HeldPages+m.tail.LivePages, pages-m.tail.LivePages
	}
}

// deleteSnapshots spreads their garbage evenly, so that no segment is simply dead.
func (m *model) deleteSnapshots() {
	share := float64(m.Log.Snapshots.HeldPages) / float64(max(1, m.Log.LivePages))
	left := m.Log.Snapshots.HeldPages
	for _, s := range m.segments {
		taken := min(left, int64(float64(s.LivePages)*share))
		m.update(s, func() { s.LivePages -= taken })
		left -= taken
	}
	m.kill(left)
	m.Log.Snapshots = Snapshots{}
	for i := m.baseLeaves(); i < len(m.leaves); i++ {
		if l := &m.leaves[i]; l.entries > 0 {
			m.updateLeaf(l, func() { l.saved, l.loose = false, true })
		}
	}
	m.Follow(m.Log)
}

// fuse is what a checkpoint does to a loose leaf. The one below has its pages already.
func (m *model) fuse(l *modelLeaf) { m.updateLeaf(l, func() { l.entries, l.loose = 0, false }) }

func (m *model) wantRequestsAllowed() {
	m.t.Helper()
	if !m.allows(m.allowLargestTrim) || !m.allowsWrite() {
		m.t.Fatalf("a request waits, and there is nothing to do: %+v", m.Ledger)
	}
}

func TestWithSnapshotsAndTheDisksThatAreWantedATrimAndAWriteComplete(t *testing.T) {
	t.Parallel()
	eachShape(t, shardset.MaxCapacity, func(t *testing.T, m *model) {
		m.age(m.random.Int64N(m.writeFloor + m.Segment))
		m.disksGrow = true
		for round := range 3 {
			if m.takeSnapshot(); m.oneIn(2) {
				m.hold(m.random.Int64N(min(m.capacity(), 1<<26)))
			}
			if m.growDisks(); round == 2 {
				m.deleteSnapshots()
			}
			m.busy, m.faulty = []int{1, 1, 10}[m.random.IntN(3)], []int{0, 2, 3, 50}[m.random.IntN(4)]
			for range 15 {
				for range m.random.IntN(10) {
					m.act()
				}
				if m.maintain(); m.Exhausted() {
					t.Fatalf("the disks that were wanted are exhausted: %+v", m.Ledger)
				}
			}
			m.wantRequestsAllowed()
		}
	})
}

func TestDeletingSnapshotsGetsAFullVolumeGoing(t *testing.T) {
	t.Parallel()
	eachShape(t, 1<<30, func(t *testing.T, m *model) {
		m.age(m.Budget)
		for m.Log.LivePages < m.capacity() && m.allowsWrite() {
			m.storeBatch()
		}
		m.takeSnapshot()
		m.Follow(m.Log)
		m.hold(max(0, m.Headroom()-4*m.writeFloor) / m.stripe * m.StripePages)
		for m.allowsWrite() {
			m.storeBatch()
		}
		// Each of these ends a segment, and frees nothing.
		for m.allowLargestTrim() == Allowed {
			m.storeBatch()
			m.tail = nil
		}
		if m.allowsWrite(); !m.Exhausted() || m.Log.Snapshots.HeldPages == 0 || m.roomWithin(m.Disk) < m.passRoom {
			t.Fatalf("the volume is not full, or has used up the cleaner's room: %+v", m.Ledger)
		}
		m.deleteSnapshots()
		m.wantRequestsAllowed()
	})
}

func TestSnapshotsRaiseTheBudgetOnlySoFar(t *testing.T) {
	t.Parallel()
	for _, capacity := range []int64{shardset.MinCapacity, 8 << 30, 256 << 30, shardset.MaxCapacity} {
		m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], capacity, shardset.DefaultSparePercent))
		m.takeSnapshot()
		m.hold(m.MaxHeld() / pageSize)
		if m.growDisks(); m.AllowWrite(1) != Allowed || m.Log.All.Segments > 35000 {
			t.Fatalf("at the limit: %+v", m.Ledger)
		}
		m.hold((m.Wanted() - m.Used()) / m.stripe * m.StripePages * 101 / 100)
		if m.growDisks(); m.AllowWrite(1) != NoRoom || !m.AtSnapshotLimit() {
			t.Fatalf("past the limit: %+v", m.Ledger)
		}
	}
}

func TestTheCleanerWinsBackADeletedSnapshotBesideABusyUser(t *testing.T) {
	t.Parallel()
	m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], 4<<30, shardset.DefaultSparePercent))
	m.age(m.Budget / 10)
	m.takeSnapshot()
	m.hold(m.capacity() / 2)
	m.growDisks()
	if m.deleteSnapshots(); m.AllowWrite(1) != Allowed {
		t.Fatalf("a write waits for the cleaner: %+v", m.Ledger)
	}
	if m.allows(func() Verdict { return NoRoom }); m.Used() > m.Budget {
		t.Fatalf("it rests with %d bytes, and the budget is %d", m.Used(), m.Budget)
	}
}

func TestLooseLeavesAreFusedWhenOnlyTheyKeepWritesWaiting(t *testing.T) {
	t.Parallel()
	m := newModel(t, rand.New(rand.NewPCG(1, 0)), shapeOf(codes[3], 64<<30, shardset.DefaultSparePercent))
	m.takeSnapshot()
	m.hold(m.capacity())
	m.Log.Snapshots.HeldPages = 0
	for i := m.baseLeaves(); i < len(m.leaves); i++ {
		m.updateLeaf(&m.leaves[i], func() { m.leaves[i].entries = LeafPages / 2 })
	}
	m.deleteSnapshots()
	if m.Disk = m.limit() - m.Headroom(); !m.allowsWrite() {
		t.Fatalf("a write waits, and there is nothing to do: %+v", m.Ledger)
	}
}
