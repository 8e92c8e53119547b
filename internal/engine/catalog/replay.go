package catalog

import "github.com/ecvolume/ecvolume/pkg/shardserver"

const (
	// A batch has one change for this many entries of the map, so it adds a quarter to the map's memory at most, and
	// no change costs more than reading that many entries from memory.
	entriesPerChange = 16
	smallestBatch    = 1 << 16
	largestBatch     = 1 << 24 // the longest replay
)

// A Replay applies many stripes to a catalog that nobody reads meanwhile. It gathers their changes and makes those of
// one leaf together: one at a time, each would shift a leaf that the processor's cache has long forgotten.
// Changes to different leaves commute, and those to one leaf keep their order.
type Replay struct {
	catalog      *Catalog
	batch, spare []change
	// least is smallestBatch, unless a test wants many batches.
	least int64
}

// A change is a run within one leaf.
type change struct {
	page, count uint32
	at          location
}

// Replay begins one. The catalog's map is behind until Finish.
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
}

func (r *Replay) gather(whole run) (visited int64) {
	pages := &r.catalog.pages
	pages.makeRoomFor(whole)
	for number := range pages.leavesOver(whole.page, whole.count) {
		if len(r.batch) == cap(r.batch) {
			r.flush()
			if size := min(max(r.least, pages.whole.Entries/entriesPerChange), largestBatch); size > 2*int64(cap(r.batch)) {
				r.batch, r.spare = make([]change, 0, size), make([]change, size)
			}
		}
		part := whole.within(number*leafPages, (number+1)*leafPages)
		r.batch = append(r.batch, change{uint32(part.page), uint32(part.count), part.at})
		visited++
	}
	return visited
}

func (r *Replay) flush() {
	sorted := r.spare[:len(r.batch)]
	sortByDigit(sorted, r.batch, leafPages)
	sortByDigit(r.batch, sorted, leafPages*leavesPerDir)
	for _, next := range r.batch {
		r.catalog.set(run{int64(next.page), int64(next.count), next.at})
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
