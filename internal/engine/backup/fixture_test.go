package backup

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, and want %v", err, want)
	}
}

func keyOf(t testing.TB, digit string) *object.Key {
	key, err := object.ParseKey([]byte(strings.Repeat(digit, 64)))
	must(t, err)
	return key
}

// A fixture is a repository whose objects are files in a directory.
type fixture struct {
	*Repository
	t   testing.TB
	dir string
}

func newFixture(t testing.TB) *fixture {
	dir := t.TempDir()
	s, err := store.Open("file://"+dir, store.Options{})
	must(t, err)
	return &fixture{New(s, keyOf(t, "a")), t, dir}
}

// clone shares files with the original, which is safe since a store never writes to one that exists.
func (f *fixture) clone(t testing.TB) *fixture {
	clone := newFixture(t)
	for name := range f.files() {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(clone.dir, name)), 0o700))
		must(t, os.Link(filepath.Join(f.dir, name), filepath.Join(clone.dir, name)))
	}
	return clone
}

// files returns the size of each.
func (f *fixture) files() map[string]int64 {
	sizes := map[string]int64{}
	must(f.t, filepath.Walk(f.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			sizes[strings.TrimPrefix(path, f.dir+"/")] = info.Size()
		}
		return err
	}))
	return sizes
}

func (f *fixture) storedBytes() (total int64) {
	for _, size := range f.files() {
		total += size
	}
	return total
}

func (f *fixture) tryBackup(i *image) (Result, error) {
	return f.Backup(f.t.Context(), i.Snapshot, i, Options{})
}

func (f *fixture) backup(i *image) Result {
	f.t.Helper()
	result, err := f.tryBackup(i)
	must(f.t, err)
	return result
}

func (i *image) selector() Selector { return Selector{Snapshot: i.Name, Volume: i.Volume} }

func (f *fixture) tryDelete(i *image) error {
	_, err := f.Delete(f.t.Context(), i.selector())
	return err
}

func (f *fixture) delete(images ...*image) {
	f.t.Helper()
	for _, i := range images {
		must(f.t, f.tryDelete(i))
	}
}

// tryRestore fails the test for wrong bytes, and returns any other failure.
func (f *fixture) tryRestore(i *image) error {
	f.t.Helper()
	reader, err := f.Open(f.t.Context(), i.selector())
	if err != nil {
		return err
	}
	c := &comparison{want: i}
	err = reader.Copy(f.t.Context(), c.put, nil)
	if c.wrong != nil || err == nil && (c.pages != i.dataPages() || reader.DataBytes != c.pages*pageSize || reader.Capacity != i.Capacity) {
		f.t.Errorf("%s is restored as %+v with %d pages of %d: %v", i.Name, reader.Info, c.pages, i.dataPages(), c.wrong)
	}
	return err
}

func (f *fixture) expectRestorable(images ...*image) {
	f.t.Helper()
	for _, i := range images {
		must(f.t, f.tryRestore(i))
	}
}

func (f *fixture) verify() error {
	_, err := f.Verify(f.t.Context(), Selector{}, nil)
	return err
}

// expectEmptyAfterDeletingAll shows that nothing has leaked.
func (f *fixture) expectEmptyAfterDeletingAll() {
	f.t.Helper()
	infos, err := f.List(f.t.Context(), Selector{})
	must(f.t, err)
	for _, info := range infos {
		if _, err := f.Delete(f.t.Context(), Selector{ID: info.ID.String()}); !errors.Is(err, ErrNoBackup) {
			must(f.t, err)
		}
	}
	if left := f.files(); len(left) > 0 {
		f.t.Fatalf("these are left: %v", left)
	}
}

// A hook runs before each call to a store, and can fail it.
type hook func(verb, name string) error

type hooked struct {
	store.Store
	before hook
	sent   *atomic.Int64
}

// through returns the same repository, as another process would see it.
func (f *fixture) through(before hook) *fixture {
	return &fixture{New(hooked{f.store, before, new(atomic.Int64)}, f.key), f.t, f.dir}
}

func (h hooked) Put(ctx context.Context, name string, content []byte) error {
	if err := h.before("put", name); err != nil {
		return err
	}
	h.sent.Add(int64(len(content)))
	return h.Store.Put(ctx, name, content)
}

func (h hooked) Get(ctx context.Context, name string, p []byte) (int, error) {
	if err := h.before("get", name); err != nil {
		return 0, err
	}
	return h.Store.Get(ctx, name, p)
}

func (h hooked) Delete(ctx context.Context, name string) error {
	if err := h.before("delete", name); err != nil {
		return err
	}
	return h.Store.Delete(ctx, name)
}

func (h hooked) List(ctx context.Context, dir string, visit func(store.Entry)) error {
	if err := h.before("list", dir); err != nil {
		return err
	}
	return h.Store.List(ctx, dir, visit)
}

// measure backs up an image, and returns what the store and the volume saw of that.
func (f *fixture) measure(i *image) (sent, read int64) {
	f.t.Helper()
	counted := f.through(func(string, string) error { return nil })
	i.readBytes.Store(0)
	result := counted.backup(i)
	sent, read = counted.store.(hooked).sent.Load(), i.readBytes.Load()
	if result.SentBytes != sent || result.ReadBytes != read {
		f.t.Errorf("it sent %d and read %d, and reports %+v", sent, read, result)
	}
	return sent, read
}
