package backup

import (
	"fmt"
	"slices"
	"testing"
)

// neededBytes counts each version of a page once.
func neededBytes(images []*image) int64 {
	needed := map[[2]int64]bool{}
	for _, i := range images {
		for _, pages := range i.pages {
			for page, version := range pages {
				needed[[2]int64{page, int64(version)}] = true
			}
		}
	}
	return int64(len(needed)) * pageSize
}

func TestBackupsCanBeDeletedInAnyOrder(t *testing.T) {
	t.Parallel()
	const pages = 150
	f, m := newFixture(t), newModel((regionPages+pages)*pageSize)
	m.write(0, pages).write(regionPages, 3)
	var kept []*image
	for step := 0; step < 20 || len(kept) > 0; step++ {
		if step < 20 {
			kept = append(kept, m.scatter(1+m.random.IntN(pages/2), pages).snapshot(fmt.Sprint("s", step)))
			f.backup(kept[len(kept)-1])
			if len(kept) < 4 {
				continue
			}
		}
		victim := m.random.IntN(len(kept))
		f.delete(kept[victim])
		if step%2 == 0 {
			kept[victim].drop()
		}
		kept = slices.Delete(kept, victim, victim+1)
		f.expectRestorable(kept...)
		// A quarter for dead pages. Carrying stores a few pages twice, and the indexes take a little.
		if stored, needed := f.storedBytes(), neededBytes(kept); stored > needed*140/100 {
			t.Fatalf("after step %d the store has %d bytes, and %d are needed", step, stored, needed)
		}
	}
}

func TestAPackLosesItsDeadPagesPastTheBound(t *testing.T) {
	t.Parallel()
	for changed, wantPages := range map[int]int64{20: 120, 21: 100} {
		f, m := newFixture(t), newModel(100*pageSize)
		old := m.write(0, 100).snapshot("old")
		f.backup(old)
		kept := m.scatter(changed, 100).snapshot("kept")
		f.backup(kept)
		f.delete(old)
		if stored := f.storedBytes(); stored/pageSize != wantPages {
			t.Errorf("with %d pages changed the store has %d bytes; want %d pages", changed, stored, wantPages)
		}
		// A compacted pack is no loss to the next backup.
		next := m.snapshot("next")
		if result := f.backup(next); result.LostObjects != 0 || result.ReadBytes != 0 {
			t.Errorf("the next backup is %+v", result)
		}
		f.expectRestorable(kept, next)
	}
}
