package catalog

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listed(number uint64, kind shardset.SegmentKind) shardset.Segment {
	return shardset.Segment{ID: shardserver.SegmentID{Number: number}, Kind: kind}
}

// A record is what a restart finds of a stripe.
type record struct {
	layout  shardserver.Layout
	changes Ops // or a chunk's outline
	payload []byte
}

// A memoryLog drives a catalog as a writer does, and keeps what it would have stored.
type memoryLog struct {
	t       *testing.T
	random  *rand.Rand
	catalog *Catalog
	records map[uint64][]record
	next    uint64
	// The checkpoint under way, if there is one.
	sweep      *Sweep
	replayFrom uint64
	// stored, if set, is told of each data stripe, with the runs that it moves if it is the cleaner's.
	stored func(number uint64, changes Ops, moved []Run)
}

const (
	// Both are as wide in a checkpoint as the ledger allows for.
	firstNumber = 1 << 34
	firstPage   = MaxPages - testPages
	testPages   = 3 * leafPages
)

func newMemoryLog(t *testing.T, seed uint64) *memoryLog {
	return &memoryLog{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), catalog: New(shardset.Manifest{}, 1), records: map[uint64][]record{}, next: firstNumber,
	}
}

func (l *memoryLog) start(kind shardset.SegmentKind) (uint64, shardserver.Layout) {
	l.next++
	l.catalog.Add(listed(l.next-1, kind))
	return l.next - 1, shardserver.Layout{BlockOffset: 40, SubSymbolSize: 64}
}

func (l *memoryLog) appendData(changes Ops, moved []Run) {
	number, layout := l.start(shardset.DataSegment)
	must(l.t, l.catalog.Apply(number, layout, changes))
	l.records[number] = []record{{layout: layout, changes: changes}}
	if l.stored != nil {
		l.stored(number, changes, moved)
	}
}

func (l *memoryLog) change() {
	var changes Ops
	for range 1 + l.random.IntN(200) {
		count := 1 + l.random.Int64N(1<<[]int{0, 0, 1, 8, 11}[l.random.IntN(5)])
		if changes.Written()+count < maxSegmentPages {
			changes.Add([]Kind{Write, Write, Trim, Lose}[l.random.IntN(4)], firstPage+l.random.Int64N(testPages-count+1), count)
		}
	}
	if l.random.IntN(10) == 0 {
		changes.Add(Trim, firstPage+leafPages, leafPages)
	}
	l.appendData(changes.Dated(l.catalog.Tree().Latest()), nil)
}

func (l *memoryLog) saveOneItem(sweep *Sweep) {
	var chunk Chunk
	if l.catalog.Fill(&chunk, sweep, func(size ledger.MapSize) bool { return size != ledger.MapSize{} }); len(chunk.Payload) == 0 {
		return
	}
	if payload, descriptor := chunk.size.Bytes(); int64(len(chunk.Payload)) > payload || int64(len(chunk.outline.ops.Encode(nil))) > descriptor {
		l.t.Fatalf("%+v takes %d and %d bytes, more than the ledger allows", chunk.size, len(chunk.Payload), len(chunk.outline.ops.Encode(nil)))
	}
	number, layout := l.start(shardset.CheckpointSegment)
	l.catalog.Saved(&chunk, number, layout)
	l.records[number] = []record{{payload: chunk.Payload, changes: chunk.outline.ops}}
}

func (l *memoryLog) advanceCheckpoint() {
	if l.sweep == nil {
		l.sweep, l.replayFrom = Unsaved(l.next), l.next
	}
	for range l.random.IntN(8) {
		l.saveOneItem(l.sweep)
	}
	if l.sweep.Done() {
		l.catalog.Checkpointed(l.replayFrom)
		l.sweep = nil
	}
}

func (l *memoryLog) clean() {
	segments, _ := l.catalog.Listing()
	if len(segments) == 0 {
		return
	}
	number := segments[l.random.IntN(len(segments))].ID.Number
	for sweep := HomedIn(number); !sweep.Done(); {
		l.saveOneItem(sweep)
	}
	var moves Ops
	live := l.catalog.StillLive(l.records[number][0].changes.Runs(Place{Segment: number}))
	for _, r := range live {
		moves = append(moves, DateOp(r.Stamp), Op{Write, r.Page, r.Count})
	}
	if moves != nil {
		l.appendData(moves, live)
	}
	if l.catalog.LivePages(number) != 0 {
		l.t.Fatalf("segment %d has live pages after they were moved", number)
	}
}

func (l *memoryLog) restart() *Catalog {
	c := l.load(func() bool { return true })
	for c.Untidy() {
		c.Prune()
	}
	return c
}

// load does as the loader does, and salvages the chunks that are not readable.
func (l *memoryLog) load(readable func() bool) *Catalog {
	segments, replayFrom := l.catalog.Listing()
	c := New(shardset.Manifest{Segments: segments, ReplayFrom: replayFrom, Tree: l.catalog.Tree()}, 1)
	var broken uint64
	for _, s := range segments {
		switch r := l.records[s.ID.Number][0]; {
		case s.Kind != shardset.CheckpointSegment:
		case readable():
			must(l.t, c.Load(s.ID.Number, r.payload))
		default:
			broken = s.ID.Number
			must(l.t, c.LoadOutline(broken, r.changes))
		}
	}
	replay := c.Replay()
	for _, s := range segments {
		if r := l.records[s.ID.Number][0]; s.Kind == shardset.DataSegment && s.ID.Number >= replayFrom {
			must(l.t, replay.Apply(s.ID.Number, r.layout, r.changes))
		}
	}
	replay.Finish()
	for _, s := range slices.Backward(segments) {
		if r := l.records[s.ID.Number][0]; broken != 0 && s.Kind == shardset.DataSegment && s.ID.Number < replayFrom {
			c.ForgetTable(s.ID.Number, broken)
			writes, err := c.NoteStripe(s.ID.Number, r.layout, r.changes)
			must(l.t, err)
			for _, write := range slices.Backward(writes) {
				c.Consider(write)
			}
		}
	}
	c.Resolve()
	return c
}

// contents says where each page is, down to its stripe.
func contents(c *Catalog) (pages []shardset.Extent) {
	for r := range c.pages.runs(c.pages.present(), 0, MaxPages) {
		for i := range r.count {
			page := shardset.Extent{Offset: int(r.page + i)}
			if at := r.at.after(i); at.stored() {
				s := c.slots[at.slot()]
				page.Segment, page.Layout = shardserver.SegmentID{Epoch: uint64(at.index()), Number: s.ID.Number},
					shardserver.Layout{BlockOffset: int64(s.table[0].blockOffset)}
			}
			pages = append(pages, page)
		}
	}
	return pages
}

// audit adds the totals up from the accounts, which is how the ledger's argument uses them.
func audit(t *testing.T, c *Catalog) {
	t.Helper()
	var sum ledger.Totals
	for _, s := range c.Accounts(nil, time.Time{}) {
		sum.All = ledger.Extent{Segments: sum.All.Segments + 1, Bytes: sum.All.Bytes + s.Bytes}
		sum.LivePages += s.LivePages
		sum.Map.Add(s.Items, +1)
		if s.Checkpoint {
			sum.Checkpoint = ledger.Extent{Segments: sum.Checkpoint.Segments + 1, Bytes: sum.Checkpoint.Bytes + s.Bytes}
		}
		if s.Replayed {
			sum.Replay.Segments, sum.Replay.Stripes, sum.Replay.Bytes = sum.Replay.Segments+1, sum.Replay.Stripes+1, sum.Replay.Bytes+s.Bytes
		}
	}
	sum.Map.Add(*c.pages.homedIn(noHome), +1)
	for _, s := range c.segments {
		if s.tableHome == noHome {
			sum.Map.Add(s.tableSize(), +1)
		}
	}
	got := c.Totals()
	sum.Snapshots = got.Snapshots
	if sum.Dropped, sum.Unsaved, sum.Replay.Changes = got.Dropped, got.Unsaved, got.Replay.Changes; got != sum {
		t.Fatalf("the totals are %+v, and the accounts add up to %+v", got, sum)
	}
}

// Segments of the checkpoint are dropped one by one, also while another is half written.
func TestARestartFindsTheSameMapAtAnyMoment(t *testing.T) {
	for seed := range uint64(4) {
		l := newMemoryLog(t, seed)
		for step := range 300 {
			[]func(){l.change, l.advanceCheckpoint, l.advanceCheckpoint, l.clean}[l.random.IntN(4)]()
			l.catalog.DropDead(func(int64) bool { return l.random.IntN(4) != 0 })
			audit(t, l.catalog)
			if step%5 != 0 {
				continue
			}
			restarted := l.restart()
			if audit(t, restarted); !slices.EqualFunc(contents(restarted), contents(l.catalog), func(a, b shardset.Extent) bool {
				return a.Segment == b.Segment && a.Layout == b.Layout && a.Offset == b.Offset
			}) {
				t.Fatalf("seed %d, step %d: a restart finds another map", seed, step)
			}
			if l.random.IntN(4) == 0 {
				l.catalog, l.sweep = restarted, nil
			}
		}
		if totals := l.catalog.Totals(); totals.Dropped == 0 || totals.Checkpoint.Segments > 3+totals.Map.Tables+20 {
			t.Fatalf("seed %d: old copies are not dropped: %+v", seed, totals)
		}
	}
}

func TestMappedAndLostRanges(t *testing.T) {
	const gibibyte = 1 << 30 / pageSize
	c := smallLog()
	must(t, c.Apply(1, shardserver.Layout{SubSymbolSize: 64}, Ops{{Write, gibibyte - 1, 2}, {Lose, gibibyte + 1, 1}, {Write, MaxPages - 1, 1}}))
	mapped, err := c.Mapped(lineage.Present, Range{1, shardset.MaxCapacity - 2})
	must(t, err)
	if want := []Range{{1<<30 - pageSize, 3 * pageSize}, {shardset.MaxCapacity - pageSize, pageSize - 1}}; !reflect.DeepEqual(mapped, want) {
		t.Errorf("%v is mapped, want %v", mapped, want)
	}
	lost, err := c.Lost(lineage.Present)
	must(t, err)
	if want := []Range{{1<<30 + pageSize, pageSize}}; !reflect.DeepEqual(lost, want) {
		t.Errorf("%v is lost, want %v", lost, want)
	}
}
