package process

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ecvolume/ecvolume/test/s3server"
)

// backupSummary has the fields of the JSON of the verbs for backups.
type backupSummary struct {
	Error, ID, VolumeID, Snapshot, State, Problem               string
	CapacityBytes, DataBytes                                    int64
	HoldsData                                                   bool
	ReadBytes, SentBytes, FetchedBytes, FreedBytes, LostObjects int64
	Backups                                                     []backupSummary
}

func (p *process) backupSummary() (s backupSummary) {
	p.t.Helper()
	p.Args = append(p.Args, "--output=json")
	must(p.t, json.Unmarshal([]byte(p.succeeds()), &s))
	return s
}

func (v *volume) takeSnapshot(name string) {
	v.t.Helper()
	v.snapshotVerb("create", name).succeeds()
}

func (v *volume) snapshotVerb(verb, name string) *process {
	p := v.run(verb, name)
	p.Args = slices.Insert(p.Args, 1, "snapshot")
	return p
}

func TestBackupsInADirectory(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "20Mi", plainText)
	url := "file://" + v.path("my backups")
	key := "--key-file=" + v.path(v.writeFile("key", []byte(strings.Repeat("5a", 32)+"\n")))
	backUp := func(name string) backupSummary {
		v.takeSnapshot(name)
		return v.run("backup", "--snapshot", name, "--to", url, key).backupSummary()
	}
	backups := func(verb string, args ...string) *process {
		return v.bare(append([]string{"backup", verb, "--from", url, key}, args...)...)
	}
	toFile := func(name string, args ...string) *process {
		return v.bare(append([]string{"restore", "--from", url, "--snapshot", name}, args...)...)
	}
	padded := func(data []byte) []byte { return append(slices.Clone(data), make([]byte, 20*mebibyte-len(data))...) }

	const change = 40 << 10
	monday := padded(v.fill(4 * mebibyte))
	first := backUp("monday")
	if first.VolumeID != v.summary("status").VolumeID || first.DataBytes != 4*mebibyte || first.CapacityBytes != 20*mebibyte || !first.HoldsData {
		t.Errorf("the first backup is %+v", first)
	}
	tuesday := slices.Concat(v.fill(change), monday[change:])
	if s := backUp("tuesday"); s.ReadBytes != change || s.SentBytes > change+4096 {
		t.Errorf("an increment is %+v", s)
	}
	v.snapshotVerb("delete", "monday").succeeds()
	v.snapshotVerb("delete", "tuesday").succeeds()
	wednesday := slices.Concat(v.fill(2*mebibyte), monday[2*mebibyte:])
	if s := backUp("wednesday"); s.ReadBytes != 4*mebibyte || s.SentBytes > 2*mebibyte*101/100 {
		t.Errorf("an increment with no snapshot to compare with is %+v", s)
	}
	v.run("backup", "--snapshot=monday", "--to", url, key).refuses("no such snapshot")
	v.run("backup", "--snapshot=wednesday", "--to", url).refuses("no key was given; check --key-file")
	v.run("backup", "--snapshot=wednesday", "--to", url, "--key-file=").refuses("--key-file is empty")

	// Nothing below needs the volume.
	v.kill(0, 1, 2)
	toFile("monday", key, "image").succeeds()
	expectSame(t, v.readFile("image"), monday)
	expectSame(t, []byte(toFile("tuesday", key, "-").succeeds()), tuesday)
	toFile("monday", "image").refuses("no key was given")
	toFile("monday", "--key-file", v.writeFile("other", []byte(strings.Repeat("0", 64))), "image").refuses("encrypted with another")
	toFile("monday", "--key-file", v.writeFile("short", []byte("secret")), "image").refuses("64 hex digits")
	toFile("friday", key, "image").refuses(`no such backup: .*"friday"`)
	toFile("monday", key).refuses("either --shards or one FILE")
	v.bare("backup", "list", "--from", url+"/absent").refuses("no such file")
	backups("delete").refuses("snapshot id")

	backups("delete", "--snapshot=monday").succeeds()
	if s := backups("delete", "--snapshot=tuesday").backupSummary(); s.FreedBytes < 2*mebibyte {
		t.Errorf("a deletion is %+v", s)
	}
	if s := backups("verify").backupSummary(); len(s.Backups) != 1 || s.Backups[0].Snapshot != "wednesday" || s.FetchedBytes > 5*mebibyte {
		t.Errorf("a verification is %+v", s)
	}

	larger := newVolume(t, 4, 3, "32Mi", plainText)
	larger.run("restore", "--snapshot=wednesday", "--from", url, key).succeeds()
	larger.expectContent(append(wednesday, make([]byte, 12*mebibyte)...))
	larger.takeSnapshot("wednesday")
	if s := larger.run("backup", "--snapshot=wednesday", "--to", url, key).backupSummary(); !s.HoldsData {
		t.Errorf("the restored volume is not marked as holding data: %+v", s)
	}
	toFile("wednesday", key, "image").refuses("several backups match: .*" + first.VolumeID + ".*choose with --source-volume or --id")

	pack := v.path(filepath.Join("my backups", first.VolumeID, "data/0000/00."+first.ID+".pack"))
	must(t, os.Truncate(pack, mebibyte))
	backups("verify").refuses("1 of 2 backups are bad.*wednesday.*pack is damaged")
	toFile("wednesday", key, "--source-volume", first.VolumeID, "image").refuses("pack is damaged")
	expectSame(t, v.readFile("image"), monday)
}

// stall holds every request that matches until the process that sent it is gone.
func stall(server *s3server.Server, matches func(*http.Request) bool) (reached func() bool) {
	var stalled atomic.Bool
	server.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if !matches(r) {
			server.ServeHTTP(w, r)
			return
		}
		stalled.Store(true)
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	return stalled.Load
}

func TestKilledBackupsAndRestoresOnS3(t *testing.T) {
	t.Parallel()
	const url, length = "s3://" + s3server.Bucket + "/prefix", 17 * mebibyte
	server := s3server.Start(t)
	onS3 := func(p *process) *process {
		p.Env = append(os.Environ(), server.Environment()...)
		return p
	}
	lastPack := func(r *http.Request) bool {
		return strings.Contains(r.URL.Path, "/01.") && strings.HasSuffix(r.URL.Path, ".pack")
	}
	v := newVolume(t, 3, 2, "17Mi", plainText)
	data := v.fill(length)
	v.takeSnapshot("s")
	backUp := func() *process { return onS3(v.run("backup", "--snapshot=s", "--to", url)) }
	list := func() []backupSummary { return onS3(v.bare("backup", "list", "--from", url)).backupSummary().Backups }
	target := newVolume(t, 3, 2, "20Mi", plainText)
	restore := func(v *volume) *process { return onS3(v.run("restore", "--snapshot=s", "--from", url)) }

	reached, killed := stall(server, lastPack), backUp().start()
	eventually(t, "the backup sends its last pack", reached)
	killed.kill()
	server.Inject(nil)
	restore(target).refuses("is unfinished")
	// A backup fences nobody, and does without a shard.
	writer := v.serveNBD()
	v.kill(0)
	backUp().succeeds()
	v.restart(0)
	if backups := list(); len(backups) != 1 || backups[0].State != "Complete" {
		t.Errorf("the backups are %+v", backups)
	}

	stall(server, lastPack)
	killed = restore(target).start()
	eventually(t, "the restore has written most of the first region", func() bool {
		return !killed.running() || diskUsage(target.dir) > 8*mebibyte
	})
	killed.kill()
	server.Inject(nil)
	target.run("export", "-").refuses("unfinished copy")
	restore(target).succeeds()
	target.expectContent(append(data, make([]byte, 3*mebibyte)...))
	if s := restore(target).backupSummary(); s.FetchedBytes > mebibyte {
		t.Errorf("a restore with nothing left to do is %+v", s)
	}

	target.fill(4096)
	target.unchanged(func() { restore(target).refuses("not empty") })
	restore(newVolume(t, 2, 1, "16Mi", plainText)).refuses("holds 16 ?Mi.* needs 17 ?Mi")

	noCredentials := onS3(v.bare("backup", "list", "--from", url))
	noCredentials.Env = append(noCredentials.Env, "AWS_ACCESS_KEY_ID=")
	noCredentials.refuses("set AWS_ACCESS_KEY_ID")
	onS3(v.bare("backup", "delete", "--snapshot=s", "--from", url)).succeeds()
	if used := diskUsage(filepath.Join(server.Dir, "prefix")); used > 0 || len(list()) > 0 {
		t.Errorf("%d bytes are left", used)
	}
	v.bare("snapshot", "create", "--socket=nbd.sock", "after").succeeds()
	if !writer.running() {
		t.Error("the writer has ended")
	}
}
