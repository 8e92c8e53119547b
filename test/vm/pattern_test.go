//go:build vm

package vm

import (
	"bytes"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"os"
	"sync/atomic"

	. "github.com/onsi/gomega"
)

// pattern is an endless stream of bytes that a seed decides. It is read in multiples of eight bytes.
type pattern struct {
	source *rand.PCG
	given  atomic.Int64
}

func newPattern(seed uint64) *pattern { return &pattern{source: rand.NewPCG(seed, seed)} }

func (p *pattern) Read(buffer []byte) (int, error) {
	for word := buffer; len(word) > 0; word = word[8:] {
		binary.LittleEndian.PutUint64(word, p.source.Uint64())
	}
	p.given.Add(int64(len(buffer)))
	return len(buffer), nil
}

func (g *guest) expectPattern(path string, seed uint64, size int64) {
	g.t.Helper()
	file, err := os.Open(path)
	g.Expect(err).NotTo(HaveOccurred())
	defer file.Close()
	g.Expect(file.Stat()).To(HaveField("Size()", size))
	expected, got, want := newPattern(seed), make([]byte, mebibyte), make([]byte, mebibyte)
	for offset := int64(0); offset < size; offset += mebibyte {
		length := min(mebibyte, size-offset)
		g.Expect(io.ReadFull(file, got[:length])).To(BeEquivalentTo(length))
		g.Expect(expected.Read(want[:length])).To(BeEquivalentTo(length))
		g.Expect(bytes.Equal(got[:length], want[:length])).To(BeTrue(), "%s has other bytes in the MiB at %d", path, offset)
	}
}
