package ledger

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// A model is a log with no data: it knows how large each segment is and how much of it is live, so it reaches 16 TiB.
// It carries out the ledger's steps as the engine does, in records of their true sizes.
type model struct {
	t      *testing.T
	random *rand.Rand
	Ledger

	segments   []*modelSegment
	tail       *modelSegment
	next       uint64
	replayFrom uint64
	leaves     []modelLeaf
	// The checkpoint under way.
	aim      uint64
	nextLeaf int

	// opBytes is what a descriptor spends on a page.
	opBytes int64
	// Before each stripe, the user is active with one chance in busy, and the stripe fails with one in faulty.
	busy, faulty int
	// Half of the failures are crashes, unless this is set.
	neverCrashes bool
	// disksGrow to what is Wanted.
	disksGrow bool
}

type modelSegment struct {
	Segment
	replay Replay
	table  modelItem
}

// A modelItem is a table or a leaf.
type modelItem struct {
	home  *modelSegment
	saved bool
}

type modelLeaf struct {
	modelItem
	entries   int64
	changedIn uint64
	// stamped leaves are those of the layers above the first, where no entry touches another.
	stamped, loose bool
}

func (l *modelLeaf) size() MapSize {
	if l.entries == 0 {
		return MapSize{}
	}
	if l.stamped {
		return MapSize{Leaves: 1, Stamped: 1, Entries: l.entries, Spans: l.entries}
	}
	return MapSize{Leaves: 1, Entries: l.entries, Spans: 1}
}

func (s *modelSegment) tableSize() MapSize {
	return MapSize{Tables: min(1, s.Stripes), Stripes: s.Stripes}
}

func newModel(t *testing.T, random *rand.Rand, shape Shape) *model {
	m := &model{t: t, random: random, Ledger: Ledger{Sizes: NewSizes(shape)}, next: 1}
	m.Disk, m.opBytes = m.Budget, m.Sizes.opBytes
	m.leaves = make([]modelLeaf, (m.capacity()+LeafPages-1)/LeafPages)
	return m
}

func (m *model) capacity() int64 { return m.shape.Capacity / pageSize }

func (m *model) oneIn(n int) bool { return n > 0 && m.random.IntN(n) == 0 }

func (m *model) countItem(item modelItem, size MapSize, sign int64) {
	m.Log.Map.Add(size, sign)
	if !item.saved {
		m.Log.Unsaved.Add(size, sign)
	}
	if item.home != nil {
		item.home.Items.Add(size, sign)
	}
}

func (m *model) count(s *modelSegment, sign int64) {
	add := func(e *Extent) { e.Segments, e.Bytes = e.Segments+sign, e.Bytes+sign*s.Bytes }
	if add(&m.Log.All); s.Checkpoint {
		add(&m.Log.Checkpoint)
	}
	m.Log.LivePages += sign * s.LivePages
	m.countItem(s.table, s.tableSize(), sign)
	if r := &m.Log.Replay; s.Replayed {
		*r = Replay{r.Bytes + sign*s.replay.Bytes, r.Segments + sign, r.Stripes + sign*s.replay.Stripes, r.Changes + sign*s.replay.Changes}
	}
}

func (m *model) update(s *modelSegment, change func()) {
	m.count(s, -1)
	change()
	m.count(s, +1)
}

func (m *model) updateLeaf(l *modelLeaf, change func()) {
	count := func(sign int64) {
		if m.countItem(l.modelItem, l.size(), sign); l.loose {
			m.Log.Snapshots.LooseLeaves += sign
		}
	}
	count(-1)
	change()
	count(+1)
}

func (m *model) growDisks() {
	m.Follow(m.Log)
	m.Disk = max(m.Disk, m.Wanted())
}

// follow comes before each question to the ledger.
func (m *model) follow() {
	if m.Follow(m.Log); m.disksGrow {
		m.growDisks()
	}
}

// displace is what becomes of pages that are overwritten or trimmed.
func (m *model) displace(pages int64) {
	if m.Log.Snapshots.Count > 0 {
		m.Log.Snapshots.HeldPages += pages
	} else {
		m.kill(pages)
	}
}

func (m *model) allowLargestTrim() Verdict { return m.AllowTrim(m.TrimPages()) }

func (m *model) startSegment(checkpoint bool) {
	m.tail = &modelSegment{Segment: Segment{Number: m.next, Checkpoint: checkpoint, Replayed: !checkpoint}}
	m.segments, m.next = append(m.segments, m.tail), m.next+1
	m.count(m.tail, +1)
}

func (m *model) drop(unwanted func(*modelSegment) bool) {
	m.segments = slices.DeleteFunc(m.segments, func(s *modelSegment) bool {
		if !unwanted(s) {
			return false
		}
		m.count(s, -1)
		m.Log.Dropped += s.Bytes
		return true
	})
	m.Deleted = m.Log.Dropped
}

func (m *model) dropDead() {
	another := m.DropQuota()
	m.drop(func(s *modelSegment) bool { return s.Dead() && another(s.Bytes) })
}

// append stores a record, and returns false if the engine crashed over it.
func (m *model) append(checkpoint, maintenance bool, bytes int64) bool {
	if maintenance && m.Tight() {
		m.tail = nil
	}
	for {
		if t := m.tail; t == nil || t.Checkpoint != checkpoint || t.Bytes >= m.Segment || t.replay.Stripes == MaxSegmentStripes {
			m.startSegment(checkpoint)
		}
		t, failed := m.tail, m.oneIn(m.faulty)
		m.update(t, func() { t.Bytes += bytes })
		if m.Used() > m.Disk {
			m.t.Fatalf("%d bytes are on a disk of %d", m.Used(), m.Disk)
		}
		if !failed {
			m.update(t, func() { t.replay.Bytes, t.replay.Stripes = t.Bytes, t.replay.Stripes+1 })
			break
		}
		if m.tail = nil; t.replay.Stripes == 0 {
			m.drop(func(s *modelSegment) bool { return s == t })
		}
		if !m.neverCrashes && m.oneIn(2) {
			m.restart()
			return false
		}
	}
	if maintenance {
		m.Wrote(bytes)
	}
	return true
}

// restart forgets what only memory held. The replay makes leaves unsaved again, though a later copy may be stored.
func (m *model) restart() {
	m.Ledger, m.tail = Ledger{Sizes: m.Sizes, Log: m.Log, Disk: m.Disk, Deleted: m.Deleted}, nil
	defer func() { m.Loaded(m.Log) }()
	for i := range m.leaves {
		if l := &m.leaves[i]; l.saved && l.changedIn >= m.replayFrom {
			m.updateLeaf(l, func() { l.saved = false })
		}
	}
	for _, s := range m.segments {
		if s.Replayed {
			m.update(s, func() { s.table = modelItem{} })
		}
	}
}

func (m *model) appendPages(pages, trims int64, maintenance bool) bool {
	if !m.append(false, maintenance, m.recordBytes(pages*pageSize, pages*m.opBytes+trims*maxTrimBytes)) {
		return false
	}
	t := m.tail
	m.update(t, func() {
		t.LivePages, t.Stripes, t.replay.Changes = t.LivePages+pages, t.Stripes+min(1, pages), t.replay.Changes+pages+trims
	})
	// A few leaves stand for all that the pages fall in.
	const touched = 32
	for range min(touched, pages) {
		l, most := &m.leaves[m.random.IntN(len(m.leaves))], min(LeafPages, m.capacity())
		if l.stamped && m.Log.Snapshots.Count == 0 {
			continue
		}
		m.updateLeaf(l, func() {
			if l.saved, l.changedIn = false, t.Number; !maintenance {
				l.entries = min(most, l.entries+2*max(1, pages/touched))
			}
		})
	}
	return true
}

// kill makes garbage of live pages, a little in each of many segments, which is the worst for the cleaner.
func (m *model) kill(pages int64) {
	for most := pages/16 + 1; pages > 0; most = min(pages, most+most/8) {
		s := m.segments[m.random.IntN(len(m.segments))]
		taken := min(s.LivePages, pages, most)
		m.update(s, func() { s.LivePages -= taken })
		pages -= taken
	}
}

// storeBatch sends the older batch to the log.
func (m *model) storeBatch() bool {
	if m.Buffered[1] == (Batch{}) {
		m.Buffered = [2]Batch{1: m.Buffered[0]}
	}
	batch := m.Buffered[1]
	if batch == (Batch{}) {
		return true
	}
	if !m.appendPages(batch.Pages, batch.Trims, false) {
		return false
	}
	m.Buffered[1] = Batch{}
	present := func() int64 { return m.Log.LivePages - m.Log.Snapshots.HeldPages }
	m.displace(max(0, present()-m.capacity()))
	if batch.Trims > 0 && m.oneIn(8) {
		m.displace(m.random.Int64N(min(present(), 4*m.StripePages) + 1))
	}
	m.follow()
	return true
}

// act is the user's turn: some requests, of which those that are refused are not made again.
func (m *model) act() bool {
	pages := []int64{0, 1, m.StripePages, m.StripePages, 1 + m.random.Int64N(m.StripePages)}[m.random.IntN(5)]
	for range 1 + m.random.IntN(8) {
		switch open := m.Buffered[0]; {
		case open.Pages == m.StripePages || open.Trims > 0 && m.oneIn(2) || open.Pages > 0 && m.oneIn(2):
			if m.Buffered[1] != (Batch{}) && !m.storeBatch() {
				return false
			}
			m.Buffered = [2]Batch{1: m.Buffered[0]}
		case pages == 0:
			m.allowLargestTrim()
		default:
			m.AllowWrite(pages)
		}
	}
	return !m.oneIn(2) || m.storeBatch()
}

func (m *model) meanwhile() bool { return !m.oneIn(m.busy) || m.act() }

// maintain carries out the ledger's next step.
func (m *model) maintain() Action {
	accounts := make([]Segment, len(m.segments))
	for i, s := range m.segments {
		accounts[i] = s.Segment
	}
	m.follow()
	step := m.Next(accounts)
	victims := map[*modelSegment]bool{}
	for _, number := range step.Victims {
		i, _ := slices.BinarySearchFunc(m.segments, number, func(s *modelSegment, n uint64) int { return int(s.Number - n) })
		victims[m.segments[i]] = true
	}
	survived := true
	switch step.Action {
	case Rest:
		return Rest
	case BeginCheckpoint:
		m.tail, m.aim, m.nextLeaf = nil, m.next, 0
	case ExtendCheckpoint:
		unsaved := func(item modelItem) bool { return !item.saved }
		survived = m.meanwhile() && m.writeSlice(step.Chunks, &m.nextLeaf, m.aim, unsaved)
	case CleanCheckpoint:
		for nextLeaf := 0; survived && nextLeaf < len(m.leaves); {
			survived = m.meanwhile() && m.writeSlice(SliceChunks, &nextLeaf, m.next, func(item modelItem) bool { return victims[item.home] })
		}
	case Clean:
		survived = m.move(step.Victims)
	}
	if !survived {
		return step.Action
	}
	if step.Action == Clean && m.written > step.Cost {
		m.t.Fatalf("a pass wrote %d bytes, and was to cost %d", m.written, step.Cost)
	}
	if m.Done(); step.Action == ExtendCheckpoint && m.nextLeaf == len(m.leaves) {
		m.finishCheckpoint()
	} else if step.Action == ExtendCheckpoint || step.Action == BeginCheckpoint {
		return step.Action
	}
	m.dropDead()
	m.follow()
	return step.Action
}

func (m *model) finishCheckpoint() {
	m.replayFrom = m.aim
	for _, s := range m.segments {
		if s.Replayed && s.Number < m.aim {
			m.update(s, func() { s.Replayed = false })
		}
	}
	m.CheckpointDone()
}

func (m *model) move(victims []uint64) bool {
	sources := slices.DeleteFunc(slices.Clone(m.segments), func(s *modelSegment) bool { return !slices.Contains(victims, s.Number) })
	slices.SortFunc(sources, func(a, b *modelSegment) int { return slices.Index(victims, a.Number) - slices.Index(victims, b.Number) })
	for {
		if !m.meanwhile() {
			return false
		}
		var pages int64
		for _, s := range sources {
			pages = min(m.StripePages, pages+s.LivePages)
		}
		if pages == 0 {
			return true
		}
		if !m.appendPages(pages, 0, true) {
			return false
		}
		for _, s := range sources {
			taken := min(pages, s.LivePages)
			m.update(s, func() { s.LivePages -= taken })
			pages -= taken
		}
	}
}

// writeSlice stores the wanted tables of segments below a number, and then the wanted leaves from *nextLeaf on.
func (m *model) writeSlice(chunks int, nextLeaf *int, tablesBelow uint64, wanted func(modelItem) bool) bool {
	defer func() { m.tail = nil }()
	tables := slices.DeleteFunc(slices.Clone(m.segments), func(s *modelSegment) bool {
		return *nextLeaf > 0 || s.Stripes == 0 || s.Number >= tablesBelow || !wanted(s.table)
	})
	for range chunks {
		var (
			size   MapSize
			taken  int
			leaves []*modelLeaf
		)
		for ; taken < len(tables) && !m.ChunkIsFull(size); taken++ {
			size.Add(tables[taken].tableSize(), +1)
		}
		for full := m.ChunkIsFull(size); *nextLeaf < len(m.leaves) && !full; *nextLeaf++ {
			if l := &m.leaves[*nextLeaf]; l.entries > 0 && wanted(l.modelItem) {
				size.Add(l.size(), +1)
				leaves, full = append(leaves, l), m.ChunkIsFull(size)
			}
		}
		if size == (MapSize{}) {
			break
		}
		if !m.append(true, true, m.recordBytes(size.Bytes())) {
			return false
		}
		for _, s := range tables[:taken] {
			m.update(s, func() { s.table = modelItem{m.tail, true} })
		}
		for _, l := range leaves {
			if l.loose && m.step.Action == ExtendCheckpoint {
				m.fuse(l)
			}
			m.updateLeaf(l, func() { l.modelItem = modelItem{m.tail, !l.loose} })
		}
		tables = tables[taken:]
	}
	return true
}

// age jumps to a full volume that was overwritten at random until about that much headroom was left, with its
// garbage spread evenly. Getting there stripe by stripe would take too long at 16 TiB.
func (m *model) age(headroom int64) {
	entries := []int64{4, 1 + m.random.Int64N(LeafPages), LeafPages, LeafPages}[m.random.IntN(4)]
	for i := range m.leaves {
		m.updateLeaf(&m.leaves[i], func() { m.leaves[i].entries = min(entries, m.capacity()) })
	}
	stripe := m.recordBytes(m.StripePages*pageSize, m.StripePages*m.opBytes)
	var pages int64
	for m.Headroom() > headroom+2*m.stripe {
		stripes := min((m.Segment+stripe-1)/stripe, (m.Headroom()-headroom)/m.stripe)
		m.startSegment(false)
		m.update(m.tail, func() { m.tail.Bytes, m.tail.Stripes, m.tail.Replayed = stripes*stripe, stripes, false })
		pages += stripes * m.StripePages
	}
	data := slices.Clone(m.segments)
	for _, s := range data {
		m.update(s, func() {
			s.LivePages = int64(float64(s.Stripes*m.StripePages) * min(1, float64(m.capacity())/float64(pages)))
		})
	}
	// The first copy of the map is partly garbage once a second is begun.
	m.tail, m.replayFrom = nil, m.next
	for nextLeaf := 0; nextLeaf < len(m.leaves); {
		m.writeSlice(1<<20, &nextLeaf, m.next, func(modelItem) bool { return true })
	}
	stale := 3 + m.random.IntN(8)
	for nextLeaf := 0; nextLeaf < len(m.leaves); {
		m.writeSlice(1<<20, &nextLeaf, m.next, func(modelItem) bool { return m.oneIn(stale) })
	}
	// The last segments are still to be replayed, with up to all the work that is allowed.
	work, dirty := m.random.Int64N(m.ReplayLimit()), []int{0, 1, 50}[m.random.IntN(3)]
	for _, s := range slices.Backward(data) {
		if m.Work(m.Log.Replay) >= work {
			break
		}
		m.replayFrom = s.Number
		m.update(s, func() {
			s.Replayed, s.table, s.replay = true, modelItem{}, Replay{s.Bytes, 1, s.Stripes, s.Stripes * m.StripePages}
		})
	}
	for i := range m.leaves {
		if l := &m.leaves[i]; m.oneIn(dirty) {
			m.updateLeaf(l, func() { l.saved, l.changedIn = false, m.next })
		}
	}
	m.Done()
}
