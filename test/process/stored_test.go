package process

import (
	"archive/zip"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"testing"
)

// Each archive in testdata holds the shard directories of a volume as format
// version 1 wrote it. NEVER regenerate one: if this test fails, users' volumes
// no longer open. A new version adds archives of its own.
//
// Each volume was written, trimmed, overwritten, grown and checkpointed. Then
// a second writer flushed more writes and a trim, and never closed its segment.
var storedVolumes = map[string]string{ // the SHA-256 of the bytes that were written
	"v1-6-4-2":   "525f6dd0e94a6bf66d0582b050852288443285f3e47665a4aebafbe4d76e1ccb",
	"v1-14-10-2": "acf869cef0f368d7fc50508ea8dcde77f22b3be84d5ae9b2a28b626d763bd1c8",
	"v1-5-2-1":   "587123cfb9ba49902d3771143a3a73f8023de4471709fd783c24b0117e13bec3",
}

func unpackVolume(t *testing.T, name string) *volume {
	archive, err := zip.OpenReader("testdata/" + name + ".zip")
	must(t, err)
	defer archive.Close()
	v := startShards(t, 0, plainText)
	must(t, os.CopyFS(v.dir, archive))
	dirs, err := fs.ReadDir(archive, ".")
	must(t, err)
	for i := range dirs {
		v.shards = append(v.shards, v.serve(v.path(strconv.Itoa(i)), newAddress()))
	}
	return v
}

func TestStoredVolumesCanBeReadRepairedAndWritten(t *testing.T) {
	t.Parallel()
	for name, want := range storedVolumes {
		t.Run(name, func(t *testing.T) {
			v := unpackVolume(t, name)
			data := []byte(v.run("export", "-").succeeds())
			if got := fmt.Sprintf("%x", sha256.Sum256(data)); got != want {
				t.Fatalf("the volume's SHA-256 is %s", got)
			}
			if s := v.summary("scrub"); s.CheckedBytes == 0 || s.DamagedBlocks != 0 {
				t.Errorf("the scrub reports %+v", s)
			}

			// One shard by its own plan, and then as many as can be lost.
			v.wipe(0)
			v.run("repair", "--index", "0").succeeds()
			code := v.summary("status")
			var lost []string
			for i := 1; i <= code.N-code.K; i++ {
				v.wipe(i)
				lost = append(lost, strconv.Itoa(i))
			}
			v.expectContent(data)
			v.run("repair", "--index", strings.Join(lost, ",")).succeeds()

			copy(data, v.fill(5000))
			for i := code.K; i < code.N; i++ {
				v.kill(i)
			}
			v.expectContent(data)
		})
	}
}
