package process

import (
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
)

func TestListsAsPeopleWriteThem(t *testing.T) {
	t.Parallel()
	v := startShards(t, 4, plainText)
	a := v.addresses()
	run := func(verb string, args ...string) *process {
		return v.bare(slices.Concat([]string{verb, "--insecure"}, args)...)
	}
	format := func(args ...string) *process {
		return run("format", append([]string{"--k=1", "--t=1", "--capacity=1Mi"}, args...)...)
	}
	halves := []string{"--shards", a[0] + "," + a[1], "--shards", a[2] + "," + a[3]}
	v.expectRefusals([]refusal{
		{format(halves...), "more than once"},
		{format("--shards", strings.Join(a, ",")+","), "ends in a comma, which leaves shard 4"},
		{format("--shards", a[0]+",", a[1]), "put it in quotes"},
		{format("--shards", strings.Join(a, "|")), "shard 0, .* is not HOST:PORT"},
	})
	format("--shards", strings.Join(a, " "), "--k=2").succeeds()
	data := v.fill(mebibyte)

	for _, list := range [][]string{
		{"--shards", strings.Join(a, "\n") + "\n"},
		{"--shards", strings.Join(a, ", ") + ","},
		{"--shards", strings.Join(a[:3], ",") + ","},
		{"--shards", strings.Join(a[:3], ",") + ",,"},
		{"--shards", a[0], "--shards", a[1], "--shards", a[2], "--shards", a[3]},
		halves,
		{"--shards-file", v.writeFile("lines", []byte("# rack one, then two\r\n"+strings.Join(a, "\r\n")+"\r\n\r\n"))},
		{"--shards-file", v.writeFile("commas", []byte(strings.Join(a, ",\n")+",\n"))},
	} {
		expectSame(t, []byte(run("export", append(list, "-")...).succeeds()), data)
	}
	v.run("repair", "--index", "0, 1,").succeeds()
	v.expectRefusals([]refusal{
		{run("export", "--shards", strings.Join(a[:3], ",")+",", a[3]), "put it in quotes"},
		{run("export", "--shards", strings.Join(a[:3], " "), "image"), "4 shards, and 3 are listed.*in its place"},
		{v.run("repair", "--index", "0", "1"), "put it in quotes"},
	})
}

// forward returns a second address of a shard, such as a Service or a tunnel gives it.
func forward(t *testing.T, to string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	pump := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	running.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", to)
			if err != nil {
				_ = near.Close()
				continue
			}
			running.Go(func() { pump(far, near) })
			running.Go(func() { pump(near, far) })
		}
	})
	return listener.Addr().String()
}

func TestAShardUnderTwoNamesDoesNotWedgeAFormat(t *testing.T) {
	t.Parallel()
	v := startShards(t, 4, plainText)
	v.kill(1)
	v.shards[1] = v.serve(v.shards[1].dir, "127.0.0.1:0")
	format := func(args ...string) *process { return v.run("format", append(args, "--k=2", "--capacity=1Mi")...) }
	byName := v.listWith(2, strings.Replace(v.shards[1].address, "127.0.0.1", "localhost", 1))
	v.expectRefusals([]refusal{
		{format(byName), `listed twice: shard 1 .* and shard 2 \(localhost`},
		{v.run("repair", byName, "--index", "1,2"), "listed twice"},
	})

	tunnelled := v.listWith(2, forward(t, v.shards[1].address))
	for range 2 {
		format(tunnelled).refuses("listed twice.*keep it as shard 1")
	}
	format().succeeds()
	v.expectContent(v.fill(mebibyte))
}
