package process

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestKDirectoriesAreEnough(t *testing.T) {
	t.Parallel()
	old := newVolume(t, 6, 4, "16Mi", mutualTLS)
	data := old.fill(16 * mebibyte)
	old.kill(0, 1, 2, 3, 4, 5)

	// New machines, new addresses, and no certificate of the old ones.
	v := startShards(t, 6, plainText)
	addresses := make([]string, 6)
	for _, i := range []int{1, 2, 4, 5} {
		v.kill(i)
		must(t, os.RemoveAll(v.shards[i].dir))
		must(t, os.CopyFS(v.shards[i].dir, os.DirFS(old.shards[i].dir)))
		v.restart(i)
		addresses[i] = v.shards[i].address
	}
	v.expectContent(data, "--shards", strings.Join(addresses, ","))

	v.run("repair", "--index", "0,3").succeeds()
	copy(data, v.fill(mebibyte))
	v.kill(1, 2)
	v.expectContent(data)
}

// expectSalvage checks an export that accepts loss: the ranges it lists are
// zeroes, and all else is right.
func (v *volume) expectSalvage(data []byte) summary {
	v.t.Helper()
	s := v.summary("export", "--accept-loss", "salvaged")
	want := bytes.Clone(data)
	for _, lost := range s.Lost {
		clear(want[lost.Offset:][:lost.Length])
	}
	expectSame(v.t, v.readFile("salvaged"), want)
	if s.LostBytes == 0 || s.LostBytes > int64(len(data))/2 {
		v.t.Errorf("%d bytes of %d are lost", s.LostBytes, len(data))
	}
	return s
}

func TestRotPastThePromiseIsReportedAndSalvaged(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "32Mi", plainText)
	data := v.fill(32 * mebibyte)
	// The rot is within one sub-symbol, and the others make up for that on three shards or even four.
	for i := range 5 {
		v.rot(i)
	}
	kept := v.writeFile("kept", []byte("an earlier export"))
	v.expectRefusals([]refusal{{v.run("export", "--timeout=2s", kept), "--accept-loss"}})
	v.run("scrub", "--timeout=2s").refuses("(?i)damage")
	v.expectSalvage(data)
}

func TestAcceptingALossMakesTheRestUsable(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "32Mi", plainText)
	data := v.fill(32 * mebibyte)
	// The second import reaches five shards, and two of those are then lost.
	v.kill(0)
	copy(data, v.fill(8*mebibyte))
	v.restart(0)
	v.run("grow", "--capacity", "32Mi").succeeds() // any later writer
	v.wipe(1, 2)

	v.expectRefusals([]refusal{{v.run("export", "--timeout=2s", "image"), "shard"}})
	salvaged := v.expectSalvage(data)
	if recovered := v.summary("recover", "--accept-loss"); recovered.LostBytes < salvaged.LostBytes {
		t.Errorf("recover lists %+v, but export could not read %+v", recovered.Lost, salvaged.Lost)
	}
	v.run("export", "image").refuses("--accept-loss")

	copy(data, v.fill(8*mebibyte))
	v.expectContent(data)
	v.run("repair", "--index", "0,1,2").succeeds()
	v.kill(3, 4)
	v.expectContent(data)
}

// rotFourBytes damages one piece in the first block of a shard's largest file.
func (v *volume) rotFourBytes(index int) {
	var largest fs.FileInfo
	walk(v.shards[index].dir, func(_ string, info fs.FileInfo) {
		if largest == nil || info.Size() > largest.Size() {
			largest = info
		}
	})
	path := filepath.Join(v.shards[index].dir, largest.Name())
	content, err := os.ReadFile(path)
	must(v.t, err)
	for i := range 4 {
		content[100_000+i] ^= 0xff
	}
	must(v.t, os.WriteFile(path, content, 0o600))
}

func TestARecoveryOutlastsARestartAndGivesUpOnlyWhatIsLost(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "64Mi", plainText)
	data := v.fill(64 * mebibyte)
	v.wipe(0, 1)
	v.rotFourBytes(2)
	salvaged := v.expectSalvage(data)
	// The column has nine pages without a shard, and the other pieces of shard 2 determine at least two of them.
	if salvaged.LostBytes > 28<<10 {
		t.Errorf("four rotten bytes cost %d", salvaged.LostBytes)
	}

	// Once a blank shard has a superblock, the recovery is past its look at who answers.
	recovery := v.run("recover", "--accept-loss", "--output", "json").start()
	eventually(t, "the recovery has begun", func() bool {
		_, err := os.Stat(filepath.Join(v.shards[0].dir, "superblock.0"))
		return err == nil
	})
	v.kill(3)
	time.Sleep(3 * time.Second)
	v.restart(3)
	if recovered := parseSummary(t, recovery.succeeds()); !slices.Equal(recovered.Lost, salvaged.Lost) {
		t.Errorf("recover gave up %+v, and only %+v is lost", recovered.Lost, salvaged.Lost)
	}
	v.run("repair", "--index", "0,1").succeeds()
	v.shards[2].address, v.shards[3].address = "", ""
	if after := v.expectSalvage(data); !slices.Equal(after.Lost, salvaged.Lost) {
		t.Errorf("%+v is lost in the end, and only %+v was before", after.Lost, salvaged.Lost)
	}
}
