package process

import (
	"bytes"
	"os"
	"strings"
	"testing"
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
	for _, i := range []int{0, 1, 2} {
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
