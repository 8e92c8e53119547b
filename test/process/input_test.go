package process

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"
)

// listWith returns a --shards flag with one address changed.
func (v *volume) listWith(index int, address string) string {
	addresses := v.addresses()
	addresses[index] = address
	return "--shards=" + strings.Join(addresses, ",")
}

type refusal struct {
	*process
	pattern string
}

// expectRefusals also demands that no file changes. Fencing a writer would
// change the shards' superblocks.
func (v *volume) expectRefusals(refusals []refusal) {
	v.t.Helper()
	for _, r := range refusals {
		v.unchanged(func() { r.refuses(r.pattern) })
	}
}

func TestBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	v, other := newVolume(t, 3, 2, "1Mi", plainText), newVolume(t, 3, 2, "1Mi", plainText)
	data := v.fill(mebibyte)
	small, large := v.writeFile("small", []byte("small")), v.writeFile("large", randomBytes(mebibyte+1))
	kept := v.writeFile("kept", []byte("an earlier export"))
	a := v.addresses()
	foreign := v.listWith(1, other.shards[1].address)
	const brief = "--timeout=1s"

	other.unchanged(func() {
		v.expectRefusals([]refusal{
			{v.run("import", "missing"), "missing: no such file"},
			{v.run("import", "."), "is a directory"},
			{v.run("import"), "expected FILE"},
			{v.run("import", large), "larger than the volume"},
			{v.run("import", "-").from(bytes.NewReader(make([]byte, mebibyte+1))), "larger than the volume"},
			{v.run("import", "/dev/zero"), "larger than the volume"},
			{v.run("import", "--length", "2Mi", "-").from(strings.NewReader("x")), "larger than the volume"},
			{v.run("import", "--length", "6", small), "fewer than"},
			{v.run("import", "--output", "xml", small), "text or json"},
			{v.run("import", "--summary-file", "nowhere/summary", small), "no such file"},

			{v.run("import", foreign, small), "shard 1 .*volume"},
			{v.run("export", foreign, kept), "shard 1 .*volume"},
			{v.run("repair", foreign, "--index", "1"), "shard 1 .*volume"},
			{v.run("scrub", foreign), "shard 1 .*volume"},
			{v.run("recover", foreign, "--accept-loss"), "shard 1 .*volume"},
			{v.run("nbd", foreign, "--socket", "s"), "shard 1 .*volume"},
			{v.run("import", "--volume-id", other.summary("status").VolumeID, small), "shard 0 .*volume"},
			{v.run("import", "--volume-id", "data", small), "--volume-id"},

			{v.run("import", "--shards", a[1]+","+a[0]+","+a[2], small), "shard 0"},
			{v.run("import", "--shards", a[0]+","+a[1], small), "3 shards"},
			{v.run("import", v.listWith(1, a[0]), small), "twice|same"},
			{v.run("import", v.listWith(1, "127.0.0.1"), small), "(?i)port"},
			{v.run("import", "--shards", a[0]+",,", brief, small), "too few shards"},
			{v.run("export", "--shards", a[0]+",,", brief, kept), "too few shards"},
			{v.run("export", "--length", "2Mi", kept), "larger than the volume"},
			{v.run("export", "nowhere/image"), "no such file"},
			{v.run("export", "."), "is a directory"},
			{v.run("export", "/dev/full"), "no space"},

			{v.run("format", "--k", "2", "--capacity", "2Mi"), "already"},
			{v.run("repair", "--index", "3"), "between 0 and 2"},
			{v.run("repair", "--index", "1,1"), "twice"},
			{v.run("repair", "--index", "1", "--previous", "1"), "INDEX=HOST:PORT"},
			{v.run("repair", "--index", "1", "--previous", "1="+a[1]), "also in --shards"},
			{v.run("scrub", "--max-bandwidth", "10MB"), "write 10Mi"},
			{v.run("recover"), "--accept-loss"},
			{v.run("grow", "--capacity", "17Ti"), "16 ?Ti"},
			{v.run("nbd", "--socket", kept), "not a socket"},
			{v.run("nbd", "--socket", "127.0.0.1:10809"), "network address.*--listen"},
			{v.bare("grow", "--socket", "127.0.0.1:10809", "--capacity", "2Mi"), "network address"},
			{v.run("nbd"), "--socket PATH, --listen"},
			{v.run("nbd", "--listen", "vol.sock"), "goes with --socket"},
			{v.run("nbd", "--listen", a[0]), "in use"},
			{v.run("nbd", "--listen", "127.0.0.1:0", "--listen-tls", "nowhere"), "server-cert.pem: no such file"},
			{v.run("nbd", "--socket", "s", "--listen-tls", "."), "needs --listen"},
			{v.bare("certs", "--dir", "nbd", "--nbd-host", "localhost:10809"), "not a host's name"},
			{v.run("nbd", "--socket", "s", "--metrics-listen", a[0]), "metrics.*in use"},

			{v.run("status", "--tls-ca", "ca.crt"), "not both"},
			{v.bare("status", "--shards", a[0]), "--insecure"},
			{v.bare("status", "--shards", a[0], "--tls-ca=x", "--tls-cert=x", "--tls-key=x"), "no such file"},
			{v.bare("status", "--insecure"), "--shards"},
			{v.bare("shard", "--insecure", "--dir", v.shards[0].dir, "--listen", "127.0.0.1:0"), "(?i)another process|in use|locked"},
			{v.bare("shard", "--insecure", "--dir", "new", "--listen", a[0]), "in use"},
			{v.bare("exprot"), "unknown command"},
		})
	})
	v.expectContent(data)
}

func TestBadFormatLeavesShardsBlank(t *testing.T) {
	t.Parallel()
	v, other := startShards(t, 3, plainText), newVolume(t, 3, 2, "1Mi", plainText)
	format := func(args ...string) *process {
		return v.run("format", slices.Concat([]string{"--k", "2", "--capacity", "1Mi"}, args)...)
	}
	other.unchanged(func() {
		v.expectRefusals([]refusal{
			{v.run("export", "image"), "format"},
			{v.run("format", "--k", "2"), "capacity"},
			{format("--capacity", "10GB"), "write 10Gi .* or 10G"},
			{format("--capacity", "10m"), "write 10Mi .* or 10M"},
			{format("--capacity", "10"), "1 ?Mi"},
			{format("--capacity", "17Ti"), "16 ?Ti"},
			{format("--k", "3"), "k must be less than n"},
			{format("--t", "9"), "t must be at most"},
			{format("--spare-percent", "5"), "10"},
			{format("--min-write-shards", "1"), "2"},
			{format(v.listWith(2, ""), "--timeout=1s"), `\b2\b`},
			{format(v.listWith(2, other.shards[2].address)), "volume"},
		})
	})
	format().succeeds()
}

func TestTooFewShardsAreNamed(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "1Mi", plainText)
	v.fill(mebibyte)
	kept := v.writeFile("kept", []byte("an earlier export"))
	v.kill(1, 3)
	v.expectRefusals([]refusal{{v.run("import", "--timeout=1s", kept), "needs 5: shard 1 .*shard 3 "}})
	v.kill(4)
	v.expectRefusals([]refusal{
		{v.run("export", "--timeout=1s", kept), "needs 4: shard 1 .*shard 3 .*shard 4 "},
		{v.run("recover", "--accept-loss"), "shard 1 .*leave its address empty"},
		{v.run("repair", "--timeout=1s", "--index", "1"), "too few shards"},
		{v.run("nbd", "--timeout=1s", "--socket", "s"), "too few shards"},
	})

	v.run("scrub", "--timeout=1s", "--summary-file", "summary").refuses("too few shards")
	if s := parseSummary(t, string(v.readFile("summary"))); !strings.Contains(s.Error, "too few shards") {
		t.Errorf("the summary is %+v", s)
	}
}

func TestOnlyTheVolumesOwnClientsAreServed(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", mutualTLS)
	v.bare("certs", "--dir", "other").succeeds()
	list := "--shards=" + strings.Join(v.addresses(), ",")
	v.expectRefusals([]refusal{
		{v.bare("status", list, "--insecure"), "no shard"},
		{v.run("nbd", "--listen", "127.0.0.1:0"), "needs --listen-tls"},
		{v.run("status", "--tls-cert", "other/client.crt", "--tls-key", "other/client.key"), "no shard|certificate"},
		{v.run("status", "--tls-cert", "tls/shard.crt", "--tls-key", "tls/shard.key"), "no shard|certificate"},
	})

	// Renewal needs no restart, and the old certificate stays good.
	oldCert, oldKey := v.writeFile("old.crt", v.readFile("tls/client.crt")), v.writeFile("old.key", v.readFile("tls/client.key"))
	v.bare("certs", "--dir", "tls").succeeds()
	if bytes.Equal(v.readFile(oldCert), v.readFile("tls/client.crt")) {
		t.Error("the certificate was not renewed")
	}
	v.expectContent(v.fill(mebibyte), "--tls-cert", oldCert, "--tls-key", oldKey)

	must(t, os.Remove(v.path("tls/ca.key")))
	v.expectRefusals([]refusal{{v.bare("certs", "--dir", "tls"), "ca.key"}})
}
