package volume

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const (
	testScale    = Scale(128 << 10)
	testCapacity = 2 << 20
)

var sixFour = shardset.FormatOptions{K: 4, T: 2, Capacity: testCapacity}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func openWith(t *testing.T, c *testbed.Cluster, options Options) *Volume {
	t.Helper()
	options.Scale = testScale
	v, err := Open(t.Context(), c.Connect(), options)
	must(t, err)
	t.Cleanup(func() { crash(v) })
	return v
}

func openWriter(t *testing.T, c *testbed.Cluster) *Volume {
	t.Helper()
	return openWith(t, c, Options{})
}

func openReader(t *testing.T, c *testbed.Cluster) *Volume {
	t.Helper()
	return openWith(t, c, Options{ReadOnly: true, Patience: time.Second})
}

// crash ends a volume without flushing.
func crash(v *Volume) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = v.Close(ctx)
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func store(t *testing.T, v *Volume, data []byte, offset int64) {
	t.Helper()
	must(t, v.Write(t.Context(), data, offset))
	must(t, v.Flush(t.Context()))
}

func wantContents(t *testing.T, v *Volume, want []byte, offset int64) {
	t.Helper()
	got := bytes.Repeat([]byte{0xff}, len(want))
	must(t, v.Read(t.Context(), got, offset))
	if !bytes.Equal(got, want) {
		t.Fatalf("the %d bytes at %d are wrong", len(want), offset)
	}
}

// inBackground runs do, and returns whether it has finished, and a wait for its error.
func inBackground(do func() error) (finished func() bool, wait func() error) {
	result := make(chan error, 1)
	go func() { result <- do() }()
	return func() bool { return len(result) > 0 }, func() error { return <-result }
}

func storedBytes(c *testbed.Cluster) (total int64) {
	for _, m := range c.Shards {
		_, size := m.SegmentBytes()
		total += size
	}
	return total
}

// checkpoint writes the whole map afresh. The maintainer must have nothing to do.
func checkpoint(t *testing.T, v *Volume) {
	t.Helper()
	must(t, newMaintainer(v.writer.log).renewCheckpoint())
}
