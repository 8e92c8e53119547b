package process

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// hasOpen reports whether the process has a file under dir open.
func (p *process) hasOpen(dir string) bool {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.Process.Pid))
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir+"/") {
			return true
		}
	}
	return false
}

func TestASignalLeavesNothingOfAnExport(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	v.fill(mebibyte)
	// With two blocks of a stripe damaged and a shard down that might have the third, an export waits.
	v.rot(0)
	v.rot(1)
	v.kill(2)
	out, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGTERM, syscall.SIGKILL} {
		exporting := v.run("export", filepath.Join(out, "image"))
		// env undoes nohup, if the tests run under it.
		exporting = command(t, v.dir, "env", append([]string{"--default-signal"}, exporting.Args...)...).start()
		eventually(t, "the export has its file", func() bool { return exporting.hasOpen(out) || !exporting.running() })
		if exporting.signal(signal).wait(); signal != syscall.SIGKILL {
			exporting.refuses("interrupted")
		}
		if left, err := os.ReadDir(out); err != nil || len(left) != 0 {
			t.Fatalf("%v left %v, %v", signal, left, err)
		}
	}
}

func TestNohupStillShieldsAServer(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	server := command(t, v.dir, "nohup", v.run("nbd", "--socket", "nbd.sock").Args...).start()
	server.logs("Serving NBD")
	server.signal(syscall.SIGHUP)
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "2Mi").succeeds()
}

func TestAcceptingALossGoesOnWithoutAShardThatIsDown(t *testing.T) {
	t.Parallel()
	const length = 24 * mebibyte // more than an export reads ahead
	v := newVolume(t, 3, 2, "24Mi", plainText)
	data := v.fill(length)
	expectLeftOut := func(text string, got []byte, indexes ...int) {
		t.Helper()
		var s struct {
			LeftOutShards []struct {
				Index            int
				Address, Problem string
			}
		}
		must(t, json.Unmarshal([]byte(text), &s))
		if len(s.LeftOutShards) != len(indexes) {
			t.Fatalf("the summary is %s", text)
		}
		for i, shard := range s.LeftOutShards {
			if shard.Index != indexes[i] || shard.Address != v.shards[shard.Index].address || shard.Problem == "" {
				t.Errorf("left out %+v", shard)
			}
		}
		want, salvaged := bytes.Clone(data), parseSummary(t, text)
		for _, lost := range salvaged.Lost {
			clear(want[lost.Offset:][:lost.Length])
		}
		expectSame(t, got, want)
		if (salvaged.LostBytes > 0) != (len(indexes) > 0) || salvaged.LostBytes > length*3/4 {
			t.Errorf("%d bytes are lost", salvaged.LostBytes)
		}
	}

	// They go down part-way, while the export waits on a pipe.
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	exporting := v.run("export", "--accept-loss", "--timeout=1s", "--summary-file=summary", "-")
	exporting.Stdout = w
	exporting.start()
	must(t, w.Close())
	first := make([]byte, 1)
	_, err = r.Read(first)
	must(t, err)
	v.kill(1, 2)
	rest, err := io.ReadAll(r)
	must(t, err)
	exporting.succeeds()
	expectLeftOut(string(v.readFile("summary")), append(first, rest...), 1, 2)
	exporting.logs(`Shard 1 \(.*\) was left out`)

	// They are down from the start.
	text := v.run("export", "--accept-loss", "--timeout=1s", "-ojson", "image").succeeds()
	expectLeftOut(text, v.readFile("image"), 1, 2)

	// They come back in time.
	exporting = v.run("export", "--accept-loss", "-ojson", "image").start()
	v.restart(1, 2)
	text = exporting.succeeds()
	expectLeftOut(text, v.readFile("image"))
}
