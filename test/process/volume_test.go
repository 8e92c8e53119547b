package process

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

const mebibyte = 1 << 20

type security bool

const (
	plainText security = false
	mutualTLS security = true
)

// volume is some shard processes, and a directory in which commands run.
type volume struct {
	t        *testing.T
	dir      string
	security security
	shards   []*shard
}

type shard struct {
	*process
	dir, address string
}

var addressCount atomic.Int32

// newAddress gives each shard a loopback address of its own, so that no other
// socket takes its port while it is down.
func newAddress() string {
	id := addressCount.Add(1)
	return fmt.Sprintf("127.%d.%d.%d:0", 1+os.Getpid()%250, id/250, 1+id%250)
}

func startShards(t *testing.T, n int, security security) *volume {
	v := &volume{t: t, dir: t.TempDir(), security: security, shards: make([]*shard, n)}
	if security == mutualTLS {
		v.bare("certs", "--dir", "tls").succeeds()
	}
	for i := range n {
		v.shards[i] = v.blankShard()
	}
	return v
}

func newVolume(t *testing.T, n, k int, capacity string, security security) *volume {
	v := startShards(t, n, security)
	v.run("format", "--k", strconv.Itoa(k), "--capacity", capacity).succeeds()
	return v
}

func (v *volume) securityFlags(role string) []string {
	if v.security == plainText {
		return []string{"--insecure"}
	}
	return []string{"--tls-ca", "tls/ca.crt", "--tls-cert", "tls/" + role + ".crt", "--tls-key", "tls/" + role + ".key"}
}

func (v *volume) blankShard() *shard {
	address := newAddress()
	return v.serve(v.path("shard-"+address), address)
}

func (v *volume) serve(dir, address string, args ...string) *shard {
	p := v.bare(slices.Concat([]string{"shard", "--dir", dir, "--listen", address}, v.securityFlags("shard"), args)...).start()
	return &shard{p, dir, p.logs(`address=(\S+) `)[1]}
}

func (v *volume) kill(indexes ...int) {
	for _, i := range indexes {
		v.shards[i].kill()
	}
}

func (v *volume) restart(indexes ...int) {
	for _, i := range indexes {
		v.shards[i] = v.serve(v.shards[i].dir, v.shards[i].address)
	}
}

// wipe loses the shards' disks, and starts blank ones at the same addresses.
func (v *volume) wipe(indexes ...int) {
	v.kill(indexes...)
	for _, i := range indexes {
		must(v.t, os.RemoveAll(v.shards[i].dir))
	}
	v.restart(indexes...)
}

func (v *volume) addresses() (addresses []string) {
	for _, s := range v.shards {
		addresses = append(addresses, s.address)
	}
	return addresses
}

func (v *volume) path(name string) string { return filepath.Join(v.dir, name) }

func (v *volume) bare(args ...string) *process { return command(v.t, v.dir, ecvolume, args...) }

// run prepares a verb on all the shards. A flag in args overrides the usual one.
func (v *volume) run(verb string, args ...string) *process {
	usual := []string{"--shards", strings.Join(v.addresses(), ","), "--timeout", patience.String()}
	return v.bare(slices.Concat(strings.Fields(verb), usual, v.securityFlags("client"), args)...)
}

func (v *volume) summary(verb string, args ...string) summary {
	v.t.Helper()
	return parseSummary(v.t, v.run(verb, append(args, "--output", "json")...).succeeds())
}

func (v *volume) serveNBD(args ...string) *process {
	v.t.Helper()
	server := v.run("nbd", append([]string{"--socket", "nbd.sock"}, args...)...).start()
	server.logs("Serving NBD")
	return server
}

func (v *volume) writeFile(name string, content []byte) string {
	must(v.t, os.WriteFile(v.path(name), content, 0o600))
	return name
}

func (v *volume) readFile(name string) []byte {
	content, err := os.ReadFile(v.path(name))
	must(v.t, err)
	return content
}

// fill imports length random bytes, and returns them.
func (v *volume) fill(length int) []byte {
	v.t.Helper()
	data := randomBytes(length)
	v.run("import", "--length", strconv.Itoa(length), "-").from(bytes.NewReader(data)).succeeds()
	return data
}

func (v *volume) expectContent(want []byte, args ...string) {
	v.t.Helper()
	v.run("export", append(args, "--length", strconv.Itoa(len(want)), "exported")...).succeeds()
	expectSame(v.t, v.readFile("exported"), want)
}

func expectSame(t *testing.T, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("got %d bytes and want %d; they differ at offset %d", len(got), len(want), at)
}

func randomBytes(length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, rand.Uint64()))).Read(data)
	return data
}

// walk visits the regular files under root that last long enough to be seen.
func walk(root string, visit func(path string, info fs.FileInfo)) {
	_ = filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			visit(path, info)
		}
		return nil
	})
}

func diskUsage(root string) (total int64) {
	walk(root, func(_ string, info fs.FileInfo) {
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			total += stat.Blocks * 512
		}
	})
	return total
}

// unchanged demands that action leaves every file of the volume, the shards'
// included, as it was.
func (v *volume) unchanged(action func()) {
	v.t.Helper()
	digest := func() (files []string) {
		walk(v.dir, func(path string, _ fs.FileInfo) {
			content, err := os.ReadFile(path)
			must(v.t, err)
			files = append(files, fmt.Sprintf("%s %.6x", strings.TrimPrefix(path, v.dir), sha256.Sum256(content)))
		})
		return files
	}
	before := digest()
	action()
	if after := digest(); !slices.Equal(before, after) {
		v.t.Errorf("the files changed from\n%v\nto\n%v", before, after)
	}
}

// rot flips a bit in every 512 bytes of a part of a shard's largest file.
func (v *volume) rot(index int) {
	const length = 64 << 10
	var largest string
	var size int64
	walk(v.shards[index].dir, func(path string, info fs.FileInfo) {
		if info.Size() > size {
			largest, size = path, info.Size()
		}
	})
	file, err := os.OpenFile(largest, os.O_RDWR, 0)
	must(v.t, err)
	part := make([]byte, length)
	_, err = file.ReadAt(part, size/3)
	must(v.t, err)
	for i := 0; i < length; i += 512 {
		part[i] ^= 0x10
	}
	_, err = file.WriteAt(part, size/3)
	must(v.t, err)
	must(v.t, file.Close())
}
