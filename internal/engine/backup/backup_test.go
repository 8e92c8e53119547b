package backup

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// checkIncrements changes 1% of a full volume at random, again and again, and keeps every backup.
func checkIncrements(t *testing.T, pages, increments int) {
	f, m := newFixture(t), newModel(int64(pages)*pageSize)
	first := m.write(0, int64(pages)).snapshot("first")
	f.backup(first)
	last, most := first, int64(0)
	for i := range increments {
		last = m.scatter(pages/100, pages).snapshot(fmt.Sprint("s", i))
		sent, read := f.measure(last)
		if most = max(most, sent); sent > m.capacity*3/100 || read != int64(pages/100)*pageSize {
			t.Fatalf("increment %d of a volume of %d bytes read %d and sent %d", i, m.capacity, read, sent)
		}
	}
	var packs atomic.Int64
	f.through(func(_, name string) error {
		if strings.HasSuffix(name, ".pack") {
			packs.Add(1)
		}
		return nil
	}).expectRestorable(last)
	// At the limit, so the increments were enough to test it.
	if regions := int64(pages+regionPages-1) / regionPages; packs.Load() > regions*object.MaxLeafPacks || packs.Load() < regions*(object.MaxLeafPacks-8) {
		t.Errorf("a restore of %d regions read %d packs", regions, packs.Load())
	}
	f.expectRestorable(first)
	must(t, f.verify())
	reader, err := f.Open(t.Context(), last.selector())
	must(t, err)
	must(t, reader.Copy(t.Context(), func([]byte, int64) error { return nil }, nil))
	t.Logf("an increment sent at most %.2f%%, and the last restore fetched %.2f times the volume",
		100*float64(most)/float64(m.capacity), float64(reader.FetchedBytes())/float64(m.capacity))
}

func TestIncrementsStaySmallAndRestoresStayShort(t *testing.T) {
	t.Parallel()
	checkIncrements(t, 1000, 160)
}

func TestSparsePacksAreCarriedOver(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(200*pageSize)
	var last *image
	// Each increment leaves a single page of the one before.
	for i := range int64(10) {
		last = m.write(i, 200-i).snapshot(fmt.Sprint("s", i))
		f.backup(last)
	}
	f.expectRestorable(last)
	reader, err := f.Open(t.Context(), last.selector())
	must(t, err)
	must(t, reader.Copy(t.Context(), func([]byte, int64) error { return nil }, nil))
	if reader.FetchedBytes() > 2*m.capacity {
		t.Errorf("a restore of %d bytes fetched %d", m.capacity, reader.FetchedBytes())
	}
}

func TestOnlyDifferencesAreSentWithoutTheLastSnapshot(t *testing.T) {
	t.Parallel()
	const pages = 500
	f, m := newFixture(t), newModel(pages*pageSize)
	expect := func(i *image, sentPages, readPages int64) {
		t.Helper()
		if sent, read := f.measure(i); sent/pageSize != sentPages || read != readPages*pageSize {
			t.Errorf("%s sent %d bytes and read %d; want %d pages and %d", i.Name, sent, read, sentPages, readPages)
		}
		f.expectRestorable(i)
	}
	old := m.write(0, pages).snapshot("old")
	f.backup(old)
	middle := m.write(0, 20).snapshot("middle")
	expect(middle, 20, 20)
	middle.drop()

	// The volume is reverted, so pages differ from the base that have not changed since the old snapshot.
	m.pages = old.pages.clone()
	reverted := m.write(100, 5).snapshot("reverted")
	expect(reverted, 25, 25)
	reverted.drop()

	next := m.write(200, 3).snapshot("next")
	expect(next, 3, 28)
	next.drop()
	old.drop()
	expect(m.write(300, 4).snapshot("alone"), 4, pages)
}

func TestHolesZeroesGrowthAndOlderSnapshots(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(object.RegionSize+3*pageSize)
	empty := m.snapshot("empty")
	small := m.write(regionPages-2, 5).write(7, 3).snapshot("small")
	m.capacity = (object.GroupRegions + 2) * object.RegionSize
	m.write(m.capacity/pageSize-1, 1).write(regionPages+3, 1)
	m.set(7, 0)
	m.set(8, zeroes)
	grown := m.snapshot("grown")
	m.set(m.capacity/pageSize-1, zeroes)
	for page := range int64(4) {
		m.set(regionPages+page, 0)
	}
	trimmed := m.snapshot("trimmed")

	images := []*image{empty, grown, small, trimmed}
	for _, i := range images {
		f.backup(i)
	}
	f.expectRestorable(images...)
	must(t, f.verify())
	f.expectEmptyAfterDeletingAll()
}

func TestBackingUpASnapshotAgainReplacesItsBackup(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	i := newModel(50*pageSize).write(0, 50).snapshot("s")
	f.backup(i)
	if sent, read := f.measure(i); sent > pageSize || read != 0 {
		t.Errorf("it sent %d and read %d", sent, read)
	}
	result, err := f.Backup(t.Context(), i.Snapshot, i, Options{Full: true})
	must(t, err)
	if files := f.files(); result.SentBytes < i.Capacity || len(files) != 4 {
		t.Errorf("a full backup sent %d bytes and left %v", result.SentBytes, files)
	}
	f.expectRestorable(i)
}

func TestANameThatSeveralSnapshotsHaveIsAmbiguous(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(pageSize)
	first, elsewhere := m.write(0, 1).snapshot("nightly"), newModel(pageSize).snapshot("nightly")
	firstID := f.backup(first).ID.String()
	f.backup(elsewhere)
	_, err := f.Open(t.Context(), Selector{Snapshot: "nightly"})
	if expectError(t, err, ErrAmbiguous); !strings.Contains(err.Error(), firstID) || !strings.Contains(err.Error(), elsewhere.Volume) {
		t.Errorf("the error does not give the choices: %v", err)
	}
	f.expectRestorable(first, elsewhere)

	reused := m.write(0, 1).snapshot("nightly")
	f.backup(reused)
	expectError(t, f.tryDelete(reused), ErrAmbiguous)
	_, err = f.Delete(t.Context(), Selector{Snapshot: "nightly", ID: firstID})
	must(t, err)
	f.expectRestorable(reused, elsewhere)

	_, err = f.Open(t.Context(), Selector{Snapshot: "weekly"})
	expectError(t, err, ErrNoBackup)
	_, err = f.Delete(t.Context(), Selector{Volume: reused.Volume})
	expectError(t, err, ErrNoBackup)
}

func TestAWrongKeyChangesNothing(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(pageSize)
	i := m.write(0, 1).snapshot("s")
	f.backup(i)
	before := fmt.Sprint(f.files())
	for _, key := range []*object.Key{nil, keyOf(t, "b")} {
		wrong := &fixture{New(f.store, key), t, f.dir}
		_, backupErr := wrong.tryBackup(m.snapshot("next"))
		_, pruneErr := wrong.Prune(t.Context(), "")
		for _, err := range []error{backupErr, pruneErr, wrong.tryRestore(i), wrong.verify(), wrong.tryDelete(i)} {
			expectError(t, err, ErrKey)
		}
		if infos, err := wrong.List(t.Context(), Selector{}); err != nil || len(infos) != 1 || !strings.Contains(infos[0].Problem, "key") {
			t.Errorf("the list is %+v, %v", infos, err)
		}
	}
	if after := fmt.Sprint(f.files()); after != before {
		t.Errorf("the files changed from %s to %s", before, after)
	}
}

func TestWhatCannotBeBackedUpIsRefused(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(pageSize)
	for _, change := range []func(*Snapshot){
		func(s *Snapshot) { s.Name = "../up" },
		func(s *Snapshot) { s.Volume = ".." },
		func(s *Snapshot) { s.Capacity = object.MaxCapacity + pageSize },
	} {
		i := m.snapshot("s")
		change(&i.Snapshot)
		if _, err := f.tryBackup(i); err == nil || len(f.files()) > 0 {
			t.Errorf("%+v gives %v", i.Snapshot, err)
		}
	}
	i := m.snapshot("s")
	if _, err := newUploader(t.Context(), f.archive(object.Volume(m.id)), i.Snapshot, i, make([]entry, MaxBackups), Options{}); err == nil {
		t.Error("a backup beyond the limit is allowed")
	}
}
