//go:build clients

// These tests need Debian's fio, libnbd-bin and qemu-utils.

package process

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const uri = "nbd+unix:///?socket=nbd.sock"

func (v *volume) client(program string, args ...string) *process {
	return command(v.t, v.dir, program, args...)
}

func (v *volume) fio(args ...string) *process {
	return v.client("fio", slices.Concat([]string{"--name=verify", "--thread", "--ioengine=nbd", "--uri=" + uri, "--size=48m",
		"--rw=randwrite", "--iodepth=16", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"}, args)...)
}

// awaitWrites waits until a shard has written another amount of bytes, while client runs.
func (v *volume) awaitWrites(client *process, index int, amount int64) {
	v.t.Helper()
	s := v.shards[index]
	target := s.kernelCounter("io", "wchar") + amount
	eventually(v.t, fmt.Sprint("shard ", index, " takes writes"), func() bool {
		if !client.running() {
			v.t.Fatalf("%s ended early: %s%s", client.Path, &client.stdout, &client.stderr)
		}
		return s.kernelCounter("io", "wchar") >= target
	})
}

// crash kills the engine and every shard at once, and starts the shards again.
func (v *volume) crash(server *process) {
	// The engine goes first, or it could write on without the shard that died first.
	server.signal(syscall.SIGKILL)
	for _, s := range v.shards {
		s.signal(syscall.SIGKILL)
	}
	server.wait()
	for i, s := range v.shards {
		s.wait()
		v.restart(i)
	}
}

// catchUp repairs whichever shards are not current.
func (v *volume) catchUp() {
	v.t.Helper()
	for i, s := range v.summary("status").Shards {
		if s.State != "Current" {
			v.run("repair", "--index", strconv.Itoa(i)).succeeds()
		}
	}
}

func TestClientsSeeEveryFeature(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "8Mi", plainText)
	server := v.serveNBD(withMetrics)
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "64Mi").succeeds()
	var info struct {
		Protocol string
		Exports  []map[string]json.RawMessage
	}
	must(t, json.Unmarshal([]byte(v.client("nbdinfo", "--list", "--json", uri).succeeds()), &info))
	if info.Protocol != "newstyle-fixed" || len(info.Exports) != 1 {
		t.Fatalf("nbdinfo says %+v", info)
	}
	for key, want := range map[string]string{
		"export-size": "67108864", "is_read_only": "false", "can_flush": "true", "can_fua": "true", "can_trim": "true",
		"can_zero": "true", "can_fast_zero": "true", "can_multi_conn": "true",
		"block_size_minimum": "1", "block_size_preferred": "4096", "block_size_maximum": "33554432",
	} {
		if got := string(info.Exports[0][key]); got != want {
			t.Errorf("%s is %s, want %s", key, got, want)
		}
	}

	v.client("qemu-io", "-f", "raw", uri, "-c", "write -P 7 1M 32M", "-c", "write -z 2M 1M", "-c", "discard 4M 1M",
		"-c", "write -P 9 1048577 3", "-c", "read -P 7 5M 28M").succeeds()
	for _, operation := range []string{"read", "write", "trim", "flush"} {
		if server.metric(`ecvolume_engine_request_duration_seconds_count{operation="`+operation+`"}`) == 0 {
			t.Errorf("no %s was timed", operation)
		}
	}
	want := make([]byte, 64*mebibyte)
	copy(want[mebibyte:], bytes.Repeat([]byte{7}, 32*mebibyte))
	copy(want[mebibyte+1:], []byte{9, 9, 9})
	clear(want[2*mebibyte : 3*mebibyte])
	clear(want[4*mebibyte : 5*mebibyte])
	server.signal(syscall.SIGTERM).succeeds()
	v.expectContent(want)
}

func TestClientsVerifyWithFioWhileShardsAreKilled(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "48Mi", mutualTLS)
	server := v.serveNBD()
	// It overwrites a full volume, so the cleaner works throughout.
	fio := v.fio("--bsrange=512-128k", "--fsync=32", "--verify_backlog=256", "--time_based", "--runtime=1h").start()
	for _, victim := range []int{0, 5, 2} {
		v.awaitWrites(fio, victim, 8*mebibyte)
		v.kill(victim)
		v.awaitWrites(fio, 1, 4*mebibyte)
		v.restart(victim)
		v.awaitWrites(fio, victim, mebibyte)
		v.catchUp()
	}

	v.wipe(3)
	v.run("repair", "--index", "3").succeeds()

	// Below the write quorum, and then below k, fio waits and sees no error.
	v.kill(0, 1, 2)
	time.Sleep(2 * time.Second)
	v.restart(0, 1, 2)
	v.awaitWrites(fio, 1, 8*mebibyte)
	if fio.signal(syscall.SIGINT).wait(); !strings.Contains(fio.stdout.String(), "err= 0") || strings.Contains(fio.stderr.String(), "verify") {
		t.Fatalf("fio says %s%s", &fio.stdout, &fio.stderr)
	}

	v.catchUp()
	v.fio("--bs=4k", "--end_fsync=1", "--do_verify=0").succeeds()
	v.crash(server)
	v.serveNBD()
	v.kill(4, 5)
	v.fio("--bs=4k", "--verify_only").succeeds()
}

func TestClientsKeepAcknowledgedWritesThroughACrashAndThenALoss(t *testing.T) {
	t.Parallel()
	const slots, slotSize = 4096, 3 * 4096
	v := newVolume(t, 6, 4, "48Mi", plainText)
	want := v.fill(slots * slotSize)
	acknowledged := regexp.MustCompile(`wrote \d+/\d+ bytes at offset (\d+)`)
	for round := range 4 {
		server := v.serveNBD()
		v.catchUp()
		order, pattern := rand.Perm(slots), bytes.Repeat([]byte{byte(round + 1)}, slotSize)
		var script strings.Builder
		for _, slot := range order {
			fmt.Fprintf(&script, "write -f -P %d %d %d\n", pattern[0], slot*slotSize, slotSize)
		}
		writer := v.client("qemu-io", "-f", "raw", uri).from(strings.NewReader(script.String())).start()
		v.awaitWrites(writer, round, 200<<10+rand.Int64N(200<<10))
		v.crash(server)
		writer.wait()
		v.wipe(round, round+2)

		done := len(acknowledged.FindAllString(writer.stdout.String(), -1))
		if done == 0 || done == slots {
			t.Fatalf("%d writes were acknowledged: %.500s", done, &writer.stdout)
		}
		for _, slot := range order[:done] {
			copy(want[slot*slotSize:], pattern)
		}
		v.run("repair", "--index", fmt.Sprint(round, ",", round+2)).succeeds()
		server = v.serveNBD()
		got := []byte(v.client("nbdcopy", uri, "-").succeeds())
		server.kill()
		// Each page of the write that was cut short is either old or new.
		for page := range slotSize / 4096 {
			if at := order[done]*slotSize + page*4096; bytes.Equal(got[at:][:4096], pattern[:4096]) {
				copy(want[at:], pattern[:4096])
			}
		}
		expectSame(t, got, want)
	}
}

func TestClientsCopyWithNbdcopyWhileAShardAndTheEngineAreKilled(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "64Mi", plainText)
	server := v.serveNBD()
	data := randomBytes(64 * mebibyte)
	r, w, err := os.Pipe()
	must(t, err)
	copying := v.client("nbdcopy", "--flush", "-", uri).from(r).start()
	must(t, r.Close())
	_, err = w.Write(data[:30*mebibyte])
	must(t, err)
	v.kill(1)
	_, err = w.Write(data[30*mebibyte:])
	must(t, err)
	must(t, w.Close())
	copying.succeeds()

	server.kill()
	v.kill(3)
	v.serveNBD("--read-only")
	v.client("nbdcopy", uri, "copy").succeeds()
	expectSame(t, v.readFile("copy"), data)
}

func TestClientsConvertWithQemuImgWhileEverythingIsKilled(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "64Mi", plainText)
	v.fill(64 * mebibyte)
	data := randomBytes(64 * mebibyte)
	clear(data[10*mebibyte : 20*mebibyte])
	convert := func() *process {
		return v.client("qemu-img", "convert", "-n", "-W", "-r", "16M", "-t", "writeback", "-f", "raw", "-O", "raw", v.writeFile("image", data), uri).start()
	}

	server := v.serveNBD()
	converting := convert()
	v.awaitWrites(converting, 0, 2*mebibyte)
	v.crash(server)
	if converting.wait() == 0 {
		t.Error("qemu-img did not notice the crash")
	}

	server = v.serveNBD()
	v.catchUp()
	converting = convert()
	v.awaitWrites(converting, 0, 2*mebibyte)
	v.kill(0)
	converting.succeeds()
	server.kill()
	v.serveNBD()
	v.kill(4)
	v.client("qemu-img", "compare", "-f", "raw", "-F", "raw", "image", uri).succeeds()
}

func TestClientsOfAReadOnlyServerSeeALiveWriter(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "8Mi", plainText)
	v.fill(mebibyte)
	writer := v.serveNBD()
	v.serveNBD("--read-only", "--socket", "reader.sock")
	data := randomBytes(8 * mebibyte)
	v.client("nbdcopy", "--flush", v.writeFile("new", data), uri).succeeds()
	eventually(t, "the reader serves the new bytes", func() bool {
		v.client("nbdcopy", "nbd+unix:///?socket=reader.sock", "copy").succeeds()
		return slices.Equal(v.readFile("copy"), data)
	})

	v.kill(2)
	writer.logs(`Lost a shard.*shard\W+2`)
	v.restart(2)
	writer.logs(`A shard is back.*shard\W+2`)
}
