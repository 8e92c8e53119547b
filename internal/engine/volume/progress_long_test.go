//go:build soak

package volume

import (
	"archive/zip"
	"encoding/binary"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/release"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// These tests have the sizes at which the first release was seen to stop.

const stuckCapacity = 512 << 20

func TestLongOverwritingAFullVolumeOnDisksOfTheStatedSize(t *testing.T) {
	const scale, capacity = testScale, stuckCapacity
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		limitDisks(c, scale.ShardBytes(capacity, 4, shardset.DefaultSparePercent)+superblocks)
		v, model, ctx := openAt(t, c, Options{Scale: scale}), noise(1, capacity), inTime(t)
		must(t, v.Write(ctx, model, 0))
		random := rand.New(rand.NewPCG(1, 1))
		for range capacity / pageSize {
			offset := random.Int64N(capacity/pageSize) * pageSize
			model[offset]++
			must(t, v.Write(ctx, model[offset:][:pageSize], offset))
		}
		must(t, v.Trim(ctx, 0, pageSize))
		must(t, v.Flush(ctx))
		clear(model[:pageSize])
		crash(v)
		wantContents(t, openReader(t, c), model, 0)
	})
}

func TestLongTinySyncedChanges(t *testing.T) { syncTinyChanges(t, 0, 1<<30, 70_000) }

// disksLeftStuck has the first release overwrite a volume until it stops.
func disksLeftStuck(t *testing.T) fs.FS {
	source, disks := t.TempDir(), filepath.Join(t.TempDir(), "disks.zip")
	must(t, release.CheckOutFirst(source))
	must(t, os.CopyFS(filepath.Join(source, "internal", "volume"), os.DirFS("testdata")))
	t.Setenv("DISKS", disks)
	must(t, release.RunIn(source, "go", "test", "-vet=off", "-timeout=0", "-run=^TestGetStuck$", "./internal/volume"))
	archive, err := zip.OpenReader(disks)
	must(t, err)
	t.Cleanup(func() { must(t, archive.Close()) })
	return archive
}

func TestLongAVolumeThatTheFirstReleaseLeftStuck(t *testing.T) {
	disks := disksLeftStuck(t)
	synctest.Test(t, func(t *testing.T) {
		c := testbed.NewCluster(6)
		t.Cleanup(c.Drain)
		for i, m := range c.Shards {
			files, err := fs.ReadDir(disks, fmt.Sprint(i))
			must(t, err)
			for _, file := range files {
				contents, err := fs.ReadFile(disks, fmt.Sprint(i, "/", file.Name()))
				must(t, err)
				m.Disk.Plant(file.Name(), 0)
				m.Disk.Tamper(file.Name(), func([]byte) []byte { return contents })
			}
			c.Start(i)
		}
		limitDisks(c, testScale.ShardBytes(stuckCapacity, 4, shardset.DefaultSparePercent)+superblocks)
		model := make([]byte, stuckCapacity)
		for page := 0; page < stuckCapacity/pageSize; page += 64 {
			binary.LittleEndian.PutUint64(model[page*pageSize:], uint64(page+1))
		}
		v := openWriter(t, c)
		copy(model, noise(1, 8<<20))
		must(t, v.Write(inTime(t), model[:8<<20], 0))
		must(t, v.Flush(inTime(t)))
		wantContents(t, openReader(t, c), model, 0)
	})
}
