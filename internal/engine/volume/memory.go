package volume

import (
	"runtime/debug"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// baseMemory leaves the rest of the engine's 128 MiB to the program's code and stacks.
const baseMemory = 100 << 20

// LimitMemory keeps Go's soft memory limit at the engine's budget until the volume ends, for a process
// that does little else. Without it the collector lets the heap grow to twice the map.
func (v *Volume) LimitMemory() {
	v.background.Go(func() {
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
		for more := true; more; more = pause.For(v.ctx, monitorInterval) == nil {
			catalog, _ := v.reader.source.current()
			tables := catalog.Memory()
			if v.options.ReadOnly {
				tables *= 2 // it serves the old map while it loads a new one
			}
			debug.SetMemoryLimit(baseMemory + tables + tables/8)
		}
	})
}
