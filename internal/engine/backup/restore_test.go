package backup

import "testing"

func TestARestoreGoesOnFromTheRegionOfItsOffset(t *testing.T) {
	t.Parallel()
	const region = regionPages * pageSize
	f := newFixture(t)
	backedUp := newModel(2*region).write(0, 3).write(regionPages, 2).snapshot("s")
	f.backup(backedUp)
	reader, err := f.Open(t.Context(), backedUp.selector())
	must(t, err)
	for offset, want := range map[int64]int64{0: 5, region - 1: 5, region: 2, region + pageSize: 2, 2 * region: 0, 9 * region: 0} {
		writes := comparison{want: backedUp}
		if must(t, reader.Resume(t.Context(), offset, writes.put, nil)); writes.wrong != nil || writes.pages != want {
			t.Errorf("from %d it wrote %d pages, want %d: %v", offset, writes.pages, want, writes.wrong)
		}
	}
}
