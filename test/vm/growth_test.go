//go:build vm

package vm

import (
	"context"
	"io"
	"os"
	"testing"

	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
)

func TestGrowth(t *testing.T) {
	const (
		small, large   = 32 * mebibyte, 1024 * mebibyte
		before, during = podDir + "/before", podDir + "/during"
		after          = podDir + "/after"
	)
	g := newGuest(t)
	v := newVolume(g, small)
	create := func(path string) *os.File {
		file, err := os.Create(path)
		g.Expect(err).NotTo(HaveOccurred())
		return file
	}
	store := func(path string, seed uint64, size int64) {
		file := create(path)
		g.Expect(io.CopyN(file, newPattern(seed), size)).To(Equal(size))
		g.Expect(file.Close()).To(Succeed())
	}
	store(before, 1, small/4)

	// An open file also rules out growth by way of unmounting.
	busy, stream, ended := create(during), newPattern(2), make(chan error, 1)
	writing, stop := context.WithCancel(t.Context())
	defer stop()
	go func() { ended <- appendAndSync(writing, busy, stream) }()
	g.Eventually(stream.given.Load).Should(BeNumerically(">", appendSize))

	v.setCapacity(large)
	g.Eventually(t.Context(), v.socket().Status).WithTimeout(patience).Should(HaveField("Capacity", BeEquivalentTo(large)))
	g.Expect(fileSystemSize(g)).To(BeNumerically("<=", small))
	v.kubelet.expand(large)
	g.Expect(fileSystemSize(g)).To(BeNumerically(">", large*9/10))
	g.Expect(g.run("dmesg")).To(ContainSubstring("resized filesystem to %d", large/4096))

	g.Eventually(stream.given.Load).Should(BeNumerically(">", stream.given.Load()+appendSize))
	stop()
	g.Eventually(ended).Should(Receive(Succeed()))
	store(after, 3, 2*small)

	v.unmount()
	v.mount()
	g.expectPattern(before, 1, small/4)
	g.expectPattern(during, 2, stream.given.Load())
	g.expectPattern(after, 3, 2*small)
}

// appendSize is small, so that the writer does not fill the file system before it has grown.
const appendSize = 512

func appendAndSync(ctx context.Context, file *os.File, stream io.Reader) error {
	for ctx.Err() == nil {
		if _, err := io.CopyN(file, stream, appendSize); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
	}
	return file.Close()
}

func fileSystemSize(g *guest) int64 {
	var stat unix.Statfs_t
	g.Expect(unix.Statfs(podDir, &stat)).To(Succeed())
	return int64(stat.Blocks) * stat.Bsize
}
