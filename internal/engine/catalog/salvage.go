package catalog

import (
	"cmp"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A salvage stands in for a chunk whose payload is lost. It takes from the outline which pages have data, and then
// finds each where it was last written.

// LoadOutline applies a chunk's outline in place of its payload. The chunk's segment is the home of those leaves.
func (c *Catalog) LoadOutline(number uint64, outline Ops) {
	c.mu.Lock()
	defer c.mu.Unlock()
	home := c.byNumber(number).slot
	for _, op := range outline {
		c.set(run{op.Page, op.Count, [...]location{Write: unknown, Trim: hole, Lose: lost}[op.Kind]})
		for leaf := op.Page / leafPages; leaf*leafPages < op.Page+op.Count; leaf++ {
			c.pages.saved(c.pages.leaf(leaf), home)
		}
	}
}

// ForgetTable empties a data segment's table, for NoteStripe to fill again. If no chunk gave it, its home is taken to be
// a broken checkpoint segment, which so stays until the table is stored again.
func (c *Catalog) ForgetTable(number, broken uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.byNumber(number)
	c.update(s, func() { s.table, s.tableHome = nil, cmp.Or(s.tableHome, c.byNumber(broken).slot) })
}

// NoteStripe adds a data segment's next stripe to its table, and returns where it put pages. The map stays as it is.
func (c *Catalog) NoteStripe(number uint64, layout shardserver.Layout, changes Ops) ([]Run, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at, err := c.addStripe(c.byNumber(number), layout, changes.Written())
	return changes.Runs(Place{number, at.index()}), err
}

// Resolve maps those pages of a run that an outline has and no later write gave. A run with no place makes them lost.
func (c *Catalog) Resolve(written Run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	to := run{written.Page, written.Count, c.locationOf(written.Place)}
	var open []run
	for r := range c.pages.runs(to.page, to.count) {
		if r.at == unknown {
			open = append(open, r)
		}
	}
	for _, r := range open {
		c.set(to.within(r.page, r.end()))
	}
}
