package catalog

import (
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// A batch has one change for this many entries of the map, so it adds a quarter to the map's memory at most, and
	// no change costs more than reading that many entries from memory.
	entriesPerChange = 16
	smallestBatch    = 1 << 16
	largestBatch     = 1 << 24 // the longest replay
)

// A Replay applies many stripes to a catalog that nobody reads meanwhile. It gathers their changes and makes those of
// one leaf together: one at a time, each would shift a leaf that the processor's cache has long forgotten.
// Changes to different columns commute, and those to one column keep their order.
type Replay struct {
	catalog      *Catalog
	batch, spare []change
	// least is smallestBatch, unless a test wants many batches.
	least int64
}

// A change is a run within one column, in 16 bytes.
type change struct {
	page  uint32
	stamp lineage.Stamp
	// countAndPlace has the count above the location's bits.
	countAndPlace uint64
}

func (c change) run() run {
	return run{int64(c.page), int64(c.countAndPlace >> locationBits), location(c.countAndPlace % (1 << locationBits))}
}

// Replay begins one. The catalog's map is behind until Finish, and then Untidy if there are stamps.
func (c *Catalog) Replay() *Replay { return &Replay{catalog: c, least: smallestBatch} }

// Apply is Catalog.Apply.
func (r *Replay) Apply(number uint64, layout shardserver.Layout, changes Ops) error {
	return r.catalog.apply(number, layout, changes, r.gather)
}

// Finish makes the changes that are left.
func (r *Replay) Finish() {
	r.catalog.mu.Lock()
	defer r.catalog.mu.Unlock()
	r.flush()
	r.catalog.fit()
}

func (r *Replay) gather(stamp lineage.Stamp, whole run) (visited int64) {
	pages := &r.catalog.pages
	pages.makeRoomFor(whole)
	for number := range pages.columnsOver(whole.page, whole.count) {
		if len(r.batch) == cap(r.batch) {
			r.flush()
			if size := min(max(r.least, pages.whole.Entries/entriesPerChange), largestBatch); size > 2*int64(cap(r.batch)) {
				r.batch, r.spare = make([]change, 0, size), make([]change, size)
			}
		}
		part := inColumn(whole, number)
		r.batch = append(r.batch, change{uint32(part.page), stamp, uint64(part.count)<<locationBits | uint64(part.at)})
		visited++
	}
	return visited
}

func (r *Replay) flush() {
	sorted := r.spare[:len(r.batch)]
	sortByDigit(sorted, r.batch, leafPages)
	sortByDigit(r.batch, sorted, leafPages*leavesPerDir)
	for _, next := range r.batch {
		number := int64(next.page / leafPages)
		if r.catalog.window.has(number) && !r.catalog.pages.setInColumn(number, r.catalog.pages.column(number), next.stamp, next.run()) {
			r.catalog.noteCovered(next.stamp, next.run())
		}
	}
	r.batch = r.batch[:0]
}

// sortByDigit is a pass of a radix sort, which is stable. A leaf's number has two digits: its place, and its directory.
func sortByDigit(to, from []change, unit uint32) {
	var starts [leavesPerDir + 1]int
	for _, c := range from {
		starts[c.page/unit%leavesPerDir+1]++
	}
	for digit := range leavesPerDir {
		starts[digit+1] += starts[digit]
	}
	for _, c := range from {
		digit := c.page / unit % leavesPerDir
		to[starts[digit]] = c
		starts[digit]++
	}
}
