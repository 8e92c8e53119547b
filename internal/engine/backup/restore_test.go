package backup

import (
	"context"
	"testing"
)

// A modelTarget reads as one image, and takes only writes of another.
type modelTarget struct {
	*image
	writes comparison
}

func (m *modelTarget) Capacity() int64 { return m.image.Capacity }

func (m *modelTarget) Write(_ context.Context, p []byte, offset int64) error {
	return m.writes.put(p, offset)
}

func TestARestoreAcceptsOnlyPartsOfItsBackup(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(2*regionPages*pageSize)
	backedUp := m.write(0, 3).write(regionPages, 2).snapshot("s")
	f.backup(backedUp)
	reader, err := f.Open(t.Context(), backedUp.selector())
	must(t, err)
	m.capacity *= 2

	const other, refused = 99, -1
	for name, c := range map[string]struct {
		// The target is the backup but for these versions.
		changes     map[int64]int
		wantWritten int64
	}{
		"all of it":              {nil, 0},
		"a page short":           {map[int64]int{regionPages + 1: 0}, 2},
		"zeroes":                 {map[int64]int{1: zeroes, 9: zeroes, 3 * regionPages: zeroes}, 3},
		"another page":           {map[int64]int{1: 0, regionPages: other}, refused},
		"data in a hole":         {map[int64]int{9: other}, refused},
		"data beyond the backup": {map[int64]int{3 * regionPages: other}, refused},
	} {
		m.pages = backedUp.pages.clone()
		for page, version := range c.changes {
			m.set(page, version)
		}
		target := &modelTarget{m.snapshot(name), comparison{want: backedUp}}
		err := reader.Restore(t.Context(), target, nil)
		if c.wantWritten == refused {
			expectError(t, err, ErrNotEmpty)
		} else {
			must(t, err)
		}
		if target.writes.wrong != nil || target.writes.pages != max(0, c.wantWritten) {
			t.Errorf("%s: it wrote %d pages: %v", name, target.writes.pages, target.writes.wrong)
		}
	}
}
