package backup

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
	"github.com/ecvolume/ecvolume/test/s3server"
)

// A history has two backups, and a snapshot that has none yet. Deleting either backup removes a leaf, and deleting
// the first also compacts a pack. The next snapshot still has pages that only the second backup holds.
type history struct {
	*fixture
	first, second, next *image
}

func newHistory(f *fixture) history {
	m := newModel(12 * pageSize)
	h := history{f, m.write(0, 12).snapshot("first"), m.write(0, 6).snapshot("second"), m.write(4, 4).snapshot("next")}
	f.backup(h.first)
	f.backup(h.second)
	return h
}

// atEachCall runs a trial for each call to the store in turn, on a copy of the repository, until one has too few calls.
// The interruption runs before the call numbered step, and with later set before those after it too.
func (h history) atEachCall(t *testing.T, trial func(f *fixture, interrupted func(func(later bool) error) *fixture)) {
	for step := int64(1); ; step++ {
		var calls atomic.Int64
		f := h.clone(t)
		trial(f, func(interruption func(later bool) error) *fixture {
			return f.through(func(string, string) error {
				if call := calls.Add(1); call >= step {
					return interruption(call > step)
				}
				return nil
			})
		})
		if t.Failed() {
			t.Fatalf("that was at call %d", step)
		}
		if calls.Load() < step {
			return
		}
	}
}

var errInjected = errors.New("injected")

// A kill fails every call from some point on, and a hiccup only one.
var failures = map[string]func(later bool) error{
	"kill": func(bool) error { return errInjected },
	"hiccup": func(later bool) error {
		if later {
			return nil
		}
		return errInjected
	},
}

func TestABackupThatFailsAtAnyPoint(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	for _, failure := range failures {
		h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
			result, err := interrupted(failure).tryBackup(h.next)
			if err != nil {
				expectError(t, err, errInjected)
			}
			// Even what was not reported as a success must be whole, if it is listed as complete.
			f.delete(h.second)
			if restoreErr := f.tryRestore(h.next); restoreErr != nil && (err == nil || isLoss(restoreErr)) || result.LostObjects > 0 {
				t.Errorf("the backup gave %+v, %v, and its restore %v", result, err, restoreErr)
			}
			f.backup(h.next)
			f.expectRestorable(h.first, h.next)
			if infos, err := f.List(t.Context(), Selector{}); err != nil || len(infos) != 2 {
				t.Errorf("the list is %+v, %v", infos, err)
			}
			f.expectEmptyAfterDeletingAll()
		})
	}
}

func TestADeletionThatFailsAtAnyPoint(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	undisturbed := h.clone(t)
	undisturbed.delete(h.first)
	for _, failure := range failures {
		h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
			err := interrupted(failure).tryDelete(h.first)
			f.expectRestorable(h.second)
			if err != nil {
				expectError(t, err, errInjected)
				if err := f.tryRestore(h.first); isLoss(err) {
					t.Errorf("a backup that is half deleted gives %v", err)
				}
				f.delete(h.first)
			}
			if f.storedBytes() != undisturbed.storedBytes() {
				t.Errorf("the store has %v; want %v", f.files(), undisturbed.files())
			}
		})
	}
}

// once runs an action as an interruption, while the interrupted verb is stopped.
func once(action func()) func(bool) error {
	return func(later bool) error {
		if !later {
			action()
		}
		return nil
	}
}

func TestDeletingEveryBaseAtAnyPointOfABackup(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
		result := interrupted(once(func() {
			if err := errors.Join(f.tryDelete(h.second), f.tryDelete(h.first)); err != nil {
				t.Error(err)
			}
		})).backup(h.next)
		if result.LostObjects > 0 {
			t.Errorf("a deletion took %d objects that the backup had claimed", result.LostObjects)
		}
		f.expectRestorable(h.next)
		f.expectEmptyAfterDeletingAll()
	})
}

func TestDeletingABackupAtAnyPointOfItself(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
		deletedUnfinished := false
		_, err := interrupted(once(func() {
			infos, _ := f.List(t.Context(), h.next.selector())
			deletedUnfinished = len(infos) == 1 && infos[0].State == Unfinished && f.tryDelete(h.next) == nil
		})).tryBackup(h.next)
		if deletedUnfinished {
			expectError(t, err, ErrDeleted)
			expectError(t, f.tryRestore(h.next), ErrNoBackup)
		} else {
			f.expectRestorable(h.next)
		}
		f.expectRestorable(h.first, h.second)
		f.expectEmptyAfterDeletingAll()
	})
}

func TestABackupAndADeletionAtAnyPointOfADeletion(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
		survivor := h.second
		interrupted(once(func() {
			_, err := f.tryBackup(h.next)
			if err := errors.Join(err, f.tryDelete(h.second)); err != nil {
				t.Error(err)
			}
			survivor = h.next
		})).delete(h.first)
		f.expectRestorable(survivor)
		must(t, f.verify())
		f.expectEmptyAfterDeletingAll()
	})
}

func TestTwoBackupsOfOneSnapshotLeaveOne(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
		var other error
		_, err := interrupted(once(func() { _, other = f.tryBackup(h.next) })).tryBackup(h.next)
		if err != nil {
			expectError(t, err, ErrDeleted)
		}
		must(t, other)
		f.expectRestorable(h.next)
	})
}

func TestADeletionAtAnyPointOfARestore(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	for _, victim := range []*image{h.first, h.second} {
		h.atEachCall(t, func(f *fixture, interrupted func(func(bool) error) *fixture) {
			err := interrupted(once(func() {
				if err := f.tryDelete(victim); err != nil {
					t.Error(err)
				}
			})).tryRestore(h.second)
			if err != nil && (victim != h.second || !errors.Is(err, ErrDeleted) && !errors.Is(err, ErrNoBackup)) {
				t.Errorf("deleting %s gives %v", victim.Name, err)
			}
		})
	}
}

// A listing can pass the place of a backup's first record before it is written, and then find the second.
func TestOneListingDoesNotCondemnABackup(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	torn := &tornListing{Store: h.store}
	_, err := New(torn, h.key).Prune(t.Context(), h.first.Volume)
	must(t, err)
	h.expectRestorable(h.first, h.second)
}

type tornListing struct {
	store.Store
	used atomic.Bool
}

func (s *tornListing) List(ctx context.Context, dir string, visit func(store.Entry)) error {
	first := !s.used.Swap(true)
	return s.Store.List(ctx, dir, func(e store.Entry) {
		if !first || !strings.HasSuffix(e.Name, ".second.begun") {
			visit(e)
		}
	})
}

func TestEachObjectLostInTurn(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	harms := map[string]func(content []byte) []byte{
		"missing": func([]byte) []byte { return nil },
		"cut":     func(content []byte) []byte { return content[:len(content)-1] },
		"flipped": func(content []byte) []byte { content[len(content)-20] ^= 1; return content },
	}
	for name := range h.files() {
		for harm, apply := range harms {
			t.Run(harm+" "+filepath.Ext(name), func(t *testing.T) {
				f := h.clone(t)
				path := filepath.Join(f.dir, name)
				content, err := os.ReadFile(path)
				must(t, errors.Join(err, os.Remove(path)))
				if content = apply(content); content != nil {
					must(t, os.WriteFile(path, content, 0o600))
				}
				h.checkLoss(f, harm, filepath.Ext(name))
			})
		}
	}
}

func (h history) checkLoss(f *fixture, harm, kind string) {
	t, noticed := f.t, false
	for _, i := range []*image{h.first, h.second} {
		_, verifyErr := f.Verify(t.Context(), i.selector(), nil)
		if err := f.tryRestore(i); err != nil && verifyErr == nil {
			t.Errorf("%s passes verification, and its restore gives %v", i.Name, err)
		}
		noticed = noticed || verifyErr != nil
	}
	if !noticed {
		t.Error("verification finds nothing")
	}

	// Only reading a pack shows a flipped bit, so that takes a full backup.
	_, err := f.Backup(t.Context(), h.next.Snapshot, h.next, Options{Full: harm == "flipped" && kind == ".pack"})
	must(t, err)
	f.expectRestorable(h.next)
	// The damage may keep space from being freed until its own backup goes.
	if err := f.tryDelete(h.second); err != nil && !isLoss(err) {
		t.Error(err)
	}
	if err := f.tryDelete(h.first); !errors.Is(err, ErrNoBackup) {
		must(t, err)
	}
	f.expectRestorable(h.next)
	f.expectEmptyAfterDeletingAll()
}

func TestADeletionKeepsThePacksOfALeafThatItCannotRead(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	hidden := h.through(func(verb, name string) error {
		if verb == "get" && strings.HasSuffix(name, ".leaf") {
			return store.ErrNotFound
		}
		return nil
	})
	if removal, err := hidden.Delete(t.Context(), h.first.selector()); err != nil || removal.SkippedRegions != 1 {
		t.Errorf("the deletion gives %+v, %v", removal, err)
	}
	h.expectRestorable(h.second)
}

func TestEverythingOnAnS3ServerThatKeepsFailing(t *testing.T) {
	t.Parallel()
	server := s3server.Start(t)
	var requests atomic.Int64
	server.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch r = s3server.ShortPages(r); requests.Add(1) % 17 {
		case 0:
			s3server.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
		case 7:
			s3server.CutShort(w, r, server)
		default:
			server.ServeHTTP(w, r)
		}
	})
	s, err := store.Open("s3://backups/some/prefix", store.Options{S3: server.Options})
	must(t, err)
	h := newHistory(&fixture{New(s, nil), t, filepath.Join(server.Dir, "some/prefix")})
	if sent, _ := h.measure(h.next); sent/pageSize != 4 {
		t.Errorf("a change of 4 pages sent %d bytes", sent)
	}
	h.delete(h.first)
	h.expectRestorable(h.second, h.next)
	must(t, h.verify())
	h.delete(h.second, h.next)
	if infos, err := h.List(t.Context(), Selector{}); err != nil || len(infos) > 0 {
		t.Errorf("the list is %+v, %v", infos, err)
	}
	if left, _ := filepath.Glob(filepath.Join(h.dir, "*/*/*")); len(left) > 0 {
		t.Errorf("these are left: %v", left)
	}
}

func TestPagesThatCannotBeCarriedOverComeFromTheVolume(t *testing.T) {
	t.Parallel()
	f, m := newFixture(t), newModel(200*pageSize)
	old := f.backup(m.write(0, 200).snapshot("old"))
	path := filepath.Join(f.dir, old.Volume.Data(object.Place{Maker: old.ID}, object.PackKind))
	content, err := os.ReadFile(path)
	must(t, err)
	content[len(content)/2] ^= 1 // the first pages are carried before this is found
	must(t, os.WriteFile(path, content, 0o600))

	next := m.write(5, 190).snapshot("next")
	if result := f.backup(next); result.LostObjects != 1 || result.ReadBytes != 195*pageSize {
		t.Errorf("the backup is %+v", result)
	}
	f.expectRestorable(next)
}

// A deletion that was stopped may write a pack that has more pages than a newer leaf knows of.
func TestAPackThatGrowsAgainCanStillBeRead(t *testing.T) {
	t.Parallel()
	h := newHistory(newFixture(t))
	before := h.clone(t)
	h.delete(h.first)
	h.backup(h.next)
	for name, size := range h.files() {
		if before.files()[name] > size {
			must(t, os.Rename(filepath.Join(before.dir, name), filepath.Join(h.dir, name)))
			h.expectRestorable(h.second, h.next)
			return
		}
	}
	t.Error("no pack was compacted")
}
