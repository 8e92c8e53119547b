package process

import (
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func (v *volume) snapshots() (names []string, heldBytes int64) {
	v.t.Helper()
	var list struct {
		Snapshots     []struct{ Name string }
		SnapshotBytes int64
	}
	must(v.t, json.Unmarshal([]byte(v.run("snapshot list", "--output", "json").succeeds()), &list))
	for _, snapshot := range list.Snapshots {
		names = append(names, snapshot.Name)
	}
	return names, list.SnapshotBytes
}

func TestSnapshotsAreTakenRepairedRevertedToAndDeleted(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "4Mi", plainText)
	monday := v.fill(4 * mebibyte)
	v.run("snapshot create", "monday").succeeds()
	tuesday := append(v.fill(mebibyte), monday[mebibyte:]...)
	v.run("snapshot create", "tuesday").succeeds()
	v.fill(4 * mebibyte)
	if names, held := v.snapshots(); !slices.Equal(names, []string{"monday", "tuesday"}) || held != 5*mebibyte {
		t.Errorf("%v hold %d bytes", names, held)
	}

	v.wipe(0)
	v.run("repair", "--index", "0").succeeds()
	v.rot(1)
	v.run("scrub").succeeds()
	v.kill(2)
	v.expectContent(monday, "--snapshot", "monday")
	v.restart(2)

	v.run("snapshot revert", "monday").succeeds()
	v.expectContent(monday)
	v.run("snapshot delete", "monday").succeeds()
	v.expectContent(tuesday, "--snapshot", "tuesday")
	v.run("snapshot delete", "tuesday").succeeds()
	v.expectContent(monday)
	if used := diskUsage(v.shards[0].dir); used > 2*mebibyte*110/100+100<<10 {
		t.Errorf("a shard still takes %d bytes", used)
	}
}

func TestASnapshotOfAServedVolumeFencesNobody(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	data, server := v.fill(mebibyte), v.serveNBD()
	v.bare("snapshot", "create", "--socket", "nbd.sock", "live").succeeds()
	v.expectContent(data, "--snapshot", "live")
	v.expectRefusals([]refusal{
		{v.run("snapshot create", "live"), "the snapshot exists: live"},
		{v.bare("snapshot", "create", "--socket", "nbd.sock", "live"), "the snapshot exists: live"},
		{v.run("snapshot create", "../up"), "a snapshot's name is"},
		{v.run("snapshot create", strings.Repeat("x", 129)), "up to 128"},
		{v.run("snapshot create"), "expected NAME"},
		{v.run("snapshot create", "--socket", "nbd.sock", "both"), "either --socket"},
		{v.run("snapshot delete", "liev"), "no such snapshot: liev"},
		{v.run("snapshot revert", "liev"), "no such snapshot: liev"},
		{v.run("export", "--snapshot", "liev", "out"), "no such snapshot: liev"},
		{v.run("export", "--snapshot", "", "out"), "a snapshot's name is"},
		{v.bare("snapshot"), "expected create"},
	})
	v.kill(1, 2)
	v.bare("snapshot", "create", "--socket", "nbd.sock", "--timeout", "1s", "late").refuses("did not finish within 1s")
	v.restart(1, 2)
	v.bare("snapshot", "delete", "--socket", "nbd.sock", "--timeout", "0", "live").succeeds()
	if names, _ := v.snapshots(); len(names) != 0 || !server.running() {
		t.Errorf("%v are left, and the server said: %s", names, &server.stderr)
	}
}

func TestAVolumeOfTheFirstReleaseTakesSnapshotsOnceUpgraded(t *testing.T) {
	t.Parallel()
	v := startShards(t, 3, plainText)
	old, data := version{v, firstRelease(t)}, make([]byte, mebibyte)
	v.roll(old.program, 0, 1, 2)
	old.run("format", "--k", "2", "--capacity", "1Mi").succeeds()
	old.overwrite(data, len(data))

	v.roll(ecvolume, 0, 1)
	v.run("snapshot create", "early").refuses(`shard 2 .* does not know the feature "snapshots"; upgrade first`)
	old.expectContent(data)

	v.roll(ecvolume, 2)
	v.run("snapshot create", "upgraded").succeeds()
	v.fill(mebibyte)
	v.expectContent(data, "--snapshot", "upgraded")
	old.run("export", "--timeout", "1s", "-").refuses(`feature "snapshots", which this client does not know`)
}

func TestARecoverySaysWhatSnapshotsLose(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	v.fill(mebibyte)
	v.run("snapshot create", "older").succeeds()
	v.run("snapshot create", "old").succeeds()
	doomed := slices.Concat(segmentFiles(t, v.shards[0].dir), segmentFiles(t, v.shards[1].dir))
	data := v.fill(mebibyte)
	v.run("snapshot create", "new").succeeds()
	v.kill(0, 1)
	for _, path := range doomed {
		must(t, os.Remove(path))
	}
	v.restart(0, 1)

	both := regexp.MustCompile(`of the snapshot old (is|would be) lost.\n1 ?Mi\w* of the snapshot older (is|would be) lost.\n$`)
	v.run("recover", "--accept-loss", "--max-loss", "4Ki").refuses("more than the 4096 of --max-loss")
	for _, flag := range []string{"--dry-run", "--accept-loss"} {
		if said := v.run("recover", flag).succeeds(); !both.MatchString(said) || strings.Contains(said, "snapshot new") {
			t.Errorf("recover %s says: %s", flag, said)
		}
	}
	v.expectContent(data)
	v.expectContent(data, "--snapshot", "new")
	v.run("export", "--snapshot", "old", "out").refuses("--accept-loss exports the rest")
}
