package cli

import (
	"os"
	"runtime/debug"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
)

// repairHeap leaves the rest of a repair's 128 MiB to the program's code. Left
// alone, the collector lets garbage grow as large as the batches under way.
const repairHeap = 88 << 20

// Main runs this process's command line, and returns the exit status. Unlike
// NewCommand's caller it has the process to itself, and so may tune it.
func Main() int {
	root := NewCommand()
	root.PersistentPreRun = func(verb *cobra.Command, _ []string) {
		switch verb.Name() {
		case "shard":
			go program.FreeMemoryWhenIdle(verb.Context())
		case "repair", "scrub":
			yieldCPU()
			debug.SetMemoryLimit(min(repairHeap, debug.SetMemoryLimit(-1)))
		}
		if verb.Name() == "clone" || verb.Flags().Lookup(storeTimeoutFlag) != nil {
			debug.SetGCPercent(backup.GCPercent)
			debug.SetMemoryLimit(min(backup.HeapLimit, debug.SetMemoryLimit(-1)))
		}
	}
	return program.Run(root)
}

// yieldCPU lets the volume's users come first on a busy machine. Linux keeps a
// niceness for each thread, which new threads inherit.
func yieldCPU() {
	const niceness = 10
	for range 2 { // the second pass finds threads that began during the first
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, niceness) // fails if it is nicer already
			}
		}
	}
}
