// Package bufpool recycles large buffers, so that bulk I/O neither allocates nor clears memory.
package bufpool

import (
	"math/bits"
	"sync"
)

// Buffers come in powers of two, from 4 KiB to 16 MiB.
const minClass, maxClass = 12, 24

var pools [maxClass + 1]sync.Pool

// Get returns a buffer of the given length, with any contents.
func Get(length int) []byte {
	class := bits.Len(uint(max(length, 1) - 1))
	if class < minClass || class > maxClass {
		return make([]byte, length)
	}
	if buf, ok := pools[class].Get().(*[]byte); ok {
		return (*buf)[:length]
	}
	return make([]byte, length, 1<<class)
}

// Put takes a buffer that nothing refers to any more.
func Put(buf []byte) {
	if class := bits.Len(uint(cap(buf))) - 1; class >= minClass && class <= maxClass {
		pools[class].Put(&buf)
	}
}
