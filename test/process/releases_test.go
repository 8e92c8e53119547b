package process

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/ecvolume/ecvolume/test/release"
)

var cachedFirstRelease = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "ecvolume", "releases")
	program := filepath.Join(dir, fmt.Sprintf("ecvolume-%s-%s-%s", release.First, runtime.GOOS, runtime.GOARCH))
	if _, err := os.Stat(program); err == nil {
		return program, nil
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	source, err := os.MkdirTemp(dir, "source-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	built := filepath.Join(source, "built")
	if err := release.CheckOutFirst(source); err != nil {
		return "", err
	}
	if err := build(source, "./cmd/ecvolume", built); err != nil {
		return "", err
	}
	return program, os.Rename(built, program)
})

// firstRelease returns the program as it was first released.
func firstRelease(t *testing.T) string {
	t.Helper()
	program, err := cachedFirstRelease()
	must(t, err)
	return program
}

// laterRelease returns today's program with one feature more.
func laterRelease(t *testing.T) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "ecvolume-later")
	must(t, build("../..", "./test/trial/cmd/ecvolume", program))
	return program
}

// by has another release's program run a command that is not started yet.
func (p *process) by(program string) *process {
	p.Path, p.Args[0] = program, program
	return p
}

func (v *volume) shardCommand(program string, s *shard) *process {
	return v.bare(slices.Concat([]string{"shard", "--dir", s.dir, "--listen", s.address}, v.securityFlags("shard"))...).by(program)
}

// roll starts some shards again, with another release's program.
func (v *volume) roll(program string, indexes ...int) {
	for _, i := range indexes {
		s := v.shards[i]
		if s.running() {
			s.kill()
		}
		s.process = v.shardCommand(program, s).start()
		s.logs("Serving a shard")
	}
}

// replace loses a shard's disk, and starts a blank one with the given program.
func (v *volume) replace(program string, index int) {
	v.kill(index)
	must(v.t, os.RemoveAll(v.shards[index].dir))
	v.roll(program, index)
}

// A version is one program's commands on a volume.
type version struct {
	volume  *volume
	program string
}

func (c version) run(verb string, args ...string) *process {
	return c.volume.run(verb, args...).by(c.program)
}

func (c version) summary(verb string, args ...string) summary {
	c.volume.t.Helper()
	return parseSummary(c.volume.t, c.run(verb, append(args, "--output", "json")...).succeeds())
}

// overwrite replaces the start of the volume, and of data, with random bytes.
func (c version) overwrite(data []byte, length int) {
	c.volume.t.Helper()
	copy(data, randomBytes(length))
	c.run("import", c.volume.writeFile("imported", data[:length])).succeeds()
}

func (c version) expectContent(want []byte) {
	c.volume.t.Helper()
	expectSame(c.volume.t, []byte(c.run("export", "-").succeeds()), want)
}
