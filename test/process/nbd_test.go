package process

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestGrowingWhileServedAndAtRest(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	server := v.serveNBD()
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "4Mi").succeeds()
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "2Mi").refuses("shrink")
	server.kill()
	if got := v.summary("status").CapacityBytes; got != 4*mebibyte {
		t.Errorf("the capacity is %d", got)
	}

	v.expectRefusals([]refusal{{v.run("grow", "--capacity", "2Mi"), "cannot shrink"}})
	if got := v.summary("grow", "--capacity", "5M").CapacityBytes; got != 5001216 {
		t.Errorf("the capacity is %d, not 5M rounded up to pages", got)
	}
	v.expectContent(v.fill(5001216))
}

func TestOnlyAnotherWriterEndsAServer(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	server := v.serveNBD()
	v.run("nbd", "--socket", "nbd.sock").refuses("another server")
	v.run("export", "image").succeeds()
	v.serveNBD("--read-only", "--socket", "reader.sock")
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "2Mi").succeeds()

	data := v.fill(mebibyte)
	if status := v.bare("grow", "--socket", "nbd.sock", "--capacity", "3Mi").wait(); status == 0 {
		t.Error("a fenced server grew the volume")
	}
	if status := server.wait(); status != 1 {
		t.Errorf("the fenced server exited with %d", status)
	}
	server.logs("ecvolume nbd: .*(fenced|writer)")
	v.expectContent(data)
}

func TestServersStopCleanlyOnSIGTERM(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	data := v.fill(mebibyte)
	server := v.serveNBD()
	v.shards[0].signal(syscall.SIGTERM).succeeds()
	server.signal(syscall.SIGTERM).succeeds()
	if _, err := os.Lstat(v.path("nbd.sock")); err == nil {
		t.Error("the socket is left behind")
	}
	v.expectContent(data)
}

func TestAServerFollowsItsShardsFile(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	publish := func() string { return v.writeFile("shards", []byte(strings.Join(v.addresses(), ", ")+"\r\n")) }
	v.serveNBD("--shards=", "--shards-file", publish())
	for i, s := range v.shards {
		s.kill()
		host, _, _ := strings.Cut(s.address, ":")
		v.shards[i] = v.serve(s.dir, host+":0")
	}
	publish()
	v.bare("grow", "--socket", "nbd.sock", "--capacity", "2Mi").succeeds()
}
