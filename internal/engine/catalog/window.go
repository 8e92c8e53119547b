package catalog

import (
	"errors"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// ErrOutsideWindow means that a catalog has only part of the map, and not the one that was asked about.
var ErrOutsideWindow = errors.New("that part of the volume's map is not in memory")

// ColumnSize is what a window begins and ends at a multiple of.
const ColumnSize = leafPages * pageSize

// A window is the columns [from, to) that a catalog has. Columns are independent, so it simply ignores the others.
type window struct {
	from, to int64
	// limit is set in a reader's window, whose end comes down until the columns take no more memory than that.
	limit int64
}

func (w window) has(column int64) bool { return w.from <= column && column < w.to }

func (w window) clip(r run) run { return r.within(w.from*leafPages, w.to*leafPages) }

func (w window) check(page, count int64) error {
	if w.clip(run{page: page, count: count}).count != count {
		return ErrOutsideWindow
	}
	return nil
}

// NewWindow is New for a reader that has only so many bytes for the map. The catalog takes the column at an offset, and
// as many after it as fit. It leaves the checkpoint's tables out, so its plans may have Unplaced reads.
func NewWindow(manifest shardset.Manifest, subSymbols int, offset, limit int64) *Catalog {
	// No more than that could all hold data, and it bounds what one op can add.
	const smallestColumn = columnBytes + leafBytes
	c, from := New(manifest, subSymbols), min(offset/ColumnSize, maxLeaves-1)
	c.window = window{from, min(from+1+limit/smallestColumn, maxLeaves), limit}
	c.makeOpaque()
	return c
}

// Window returns the part of the volume that the catalog has.
func (c *Catalog) Window() Range {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Range{c.window.from * ColumnSize, (c.window.to - c.window.from) * ColumnSize}
}

// Empty gives up a reader's whole window.
func (c *Catalog) Empty() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.window.to > c.window.from {
		c.window.to--
		c.dropColumn(c.window.to)
	}
}

func (c *Catalog) fit() {
	for w := &c.window; w.limit > 0 && c.pages.memory > w.limit && w.to > w.from+1; {
		w.to--
		c.dropColumn(w.to)
	}
}

// Forget is for a writer that will neither read nor change what is below an offset. It gives up those columns, as far as
// the checkpoint has them. Every segment that the checkpoint reflects may be needed for them, and so stays as it is.
func (c *Catalog) Forget(offset int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	below := offset / ColumnSize
	for _, s := range c.from(c.replayFrom) {
		below = min(below, s.lowestColumn)
	}
	if below <= c.window.from {
		return
	}
	for c.window.from < below {
		c.window.from++
		c.dropColumn(c.window.from - 1)
	}
	c.makeOpaque()
}

func (c *Catalog) makeOpaque() {
	for _, s := range c.segments {
		if !c.replays(s) {
			c.update(s, func() { s.opaque, s.table, s.tableHome = true, nil, noHome })
		}
	}
}

// dropColumn frees one that the window has just lost, and its directory with the last.
func (c *Catalog) dropColumn(number int64) {
	m, first := &c.pages, number-number%leavesPerDir
	dir := &m.dirs[number/leavesPerDir]
	if *dir == nil {
		return
	}
	col := &(*dir)[number%leavesPerDir]
	for i := range col.leaves {
		m.countRuns(&col.leaves[i], -1)
		m.count(&col.leaves[i], -1)
	}
	m.setHeld(col, 0)
	m.memory -= col.memory()
	col.leaves = nil
	if max(first, c.window.from) >= min(first+leavesPerDir, c.window.to) {
		*dir, m.memory = nil, m.memory-leavesPerDir*columnBytes
	}
}
