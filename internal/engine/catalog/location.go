package catalog

// A location is where a page is: a segment's slot in the catalog, and the page's index in that segment.
type location uint64

const (
	indexBits    = 18
	locationBits = 42

	maxSegmentPages = 1 << indexBits
	firstSlot       = 4

	hole location = 0
	lost location = 1 << indexBits
	// unknown is only seen while a salvage works out where a page is.
	unknown location = 2 << indexBits
	// trimmed is a hole that hides what the leaves below have.
	trimmed location = 3 << indexBits
)

func locate(slot int, index int64) location { return location(slot)<<indexBits | location(index) }

func (l location) slot() int    { return int(l >> indexBits) }
func (l location) index() int64 { return int64(l % maxSegmentPages) }
func (l location) stored() bool { return l.slot() >= firstSlot }

// after returns the location of a later page of the same run.
func (l location) after(pages int64) location {
	if !l.stored() {
		return l
	}
	return l + location(pages)
}

// A run is consecutive pages at consecutive locations.
type run struct {
	page, count int64
	at          location
}

func (r run) end() int64 { return r.page + r.count }

func (r run) storedPages() int64 {
	if !r.at.stored() {
		return 0
	}
	return r.count
}

// within returns the part of the run in [from, to), whose count may be zero or less.
func (r run) within(from, to int64) run {
	from = max(from, r.page)
	return run{from, min(to, r.end()) - from, r.at.after(from - r.page)}
}
