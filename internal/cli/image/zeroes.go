// Package image reads and writes the files that hold a volume's bytes.
package image

import (
	"bytes"
	"iter"
)

// ChunkSize is how much an import or an export moves at a time.
const ChunkSize = 4 << 20

// MaxGrain is the largest grain that DataRuns takes.
const MaxGrain = 64 << 10

var zeroes [MaxGrain]byte

// DataRuns yields the parts of p that are not zeroes, each with its offset.
// It judges whole grains.
func DataRuns(p []byte, grain int) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		start := 0
		for at := 0; at < len(p); at += grain {
			end := min(at+grain, len(p))
			if !bytes.Equal(p[at:end], zeroes[:end-at]) {
				continue
			}
			if start < at && !yield(int64(start), p[start:at]) {
				return
			}
			start = end
		}
		if start < len(p) {
			yield(int64(start), p[start:])
		}
	}
}
