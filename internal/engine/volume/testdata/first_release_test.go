package volume

// This file is compiled into the first release's own package, by TestLongAVolumeThatTheFirstReleaseLeftStuck.

import (
	"archive/zip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/shardset"
	"github.com/ecvolume/ecvolume/internal/testbed"
)

func TestGetStuck(t *testing.T) {
	const capacity = 512 << 20
	testbed.Run(t, 6, shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}, func(t *testing.T, c *testbed.Cluster) {
		v := openWith(t, c, Options{Patience: time.Minute})
		write := func(page int64) error {
			data := make([]byte, pageSize)
			if page%64 == 0 {
				binary.LittleEndian.PutUint64(data, uint64(page+1))
			}
			return v.Write(t.Context(), data, page*pageSize)
		}
		for page := range int64(capacity / pageSize) {
			must(t, write(page))
		}
		var err error
		for random, left := rand.New(rand.NewPCG(1, 1)), capacity/pageSize; err == nil && left > 0; left-- {
			err = write(random.Int64N(capacity / pageSize))
		}
		wantError(t, err, ErrNoSpace)
		crash(v)

		out, err := os.Create(os.Getenv("DISKS"))
		must(t, err)
		archive := zip.NewWriter(out)
		for i, m := range c.Shards {
			dir := m.Disk.Mount()
			for name, size := range m.Disk.Files() {
				from, err := dir.Open(name)
				must(t, err)
				to, err := archive.Create(fmt.Sprintf("%d/%s", i, name))
				must(t, err)
				_, err = io.Copy(to, io.NewSectionReader(from, 0, size))
				must(t, err)
			}
		}
		must(t, errors.Join(archive.Close(), out.Close()))
	})
}
