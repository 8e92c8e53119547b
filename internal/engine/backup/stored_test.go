package backup

import (
	"bytes"
	"maps"
	"path/filepath"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

// The backups in testdata are of format 1, and are never made again. Each is an increment whose base was deleted.
func TestBackupsOfFormat1StayReadable(t *testing.T) {
	t.Parallel()
	const capacity = object.RegionSize + 2*pageSize
	want := map[int64][]byte{
		0:                 append(bytes.Repeat([]byte("a"), pageSize), bytes.Repeat([]byte("c"), pageSize)...),
		object.RegionSize: make([]byte, pageSize),
	}
	generate(want[object.RegionSize], 0, 1)
	for name, key := range map[string]*object.Key{"plain": nil, "encrypted": keyOf(t, "a")} {
		dir, err := filepath.Abs(filepath.Join("testdata", name))
		must(t, err)
		s, err := store.Open("file://"+dir, store.Options{})
		must(t, err)
		f := &fixture{New(s, key), t, dir}
		must(t, f.verify())
		reader, err := f.Open(t.Context(), Selector{Snapshot: "v1.0"})
		must(t, err)
		got := map[int64][]byte{}
		must(t, reader.Copy(t.Context(), func(p []byte, offset int64) error { got[offset] = bytes.Clone(p); return nil }, nil))
		if !maps.EqualFunc(got, want, bytes.Equal) || reader.Capacity != capacity || !reader.HoldsData || reader.Created.Unix() != 1e9 {
			t.Errorf("the %s backup is %+v, with %d runs", name, reader.Info, len(got))
		}
	}
}
