// Command codecbench prints the speed of mdscode and simdgf on one core, beside klauspost/reedsolomon's.
//
// Both sides work on the same buffers, in turns, and are charged their thread's CPU time. Each figure
// is the median of the rounds.
package main

import (
	"flag"
	"fmt"
	"log"
	"regexp"
	"runtime"
	"slices"
	"time"

	"github.com/klauspost/cpuid/v2"
	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// bytesPerTurn is how many bytes of stripes a side handles between readings of the clock.
const bytesPerTurn = 16 << 20

// A contest is one row of the table.
type contest struct {
	job, code  string
	blockBytes int
	// floor is the least ratio that the project accepts, or 0.
	floor float64
	// prepare allocates the buffers and returns the cases, such as loss patterns, to average over.
	prepare func(blockBytes int) ([]bout, error)
}

// A bout is one case of a contest: the same result, computed both ways.
type bout struct {
	ours, theirs func() error
	// stripeBytes is the size of the buffers, and countedBytes what a call is credited with.
	stripeBytes, countedBytes int
}

func main() {
	rounds := flag.Int("rounds", 25, "measurements of each side")
	only := flag.String("only", "", "run just the rows that match this regular expression")
	flag.Parse()
	filter, err := regexp.Compile(*only)
	if err != nil || *rounds < 1 || flag.NArg() > 0 {
		log.Fatal("usage: codecbench [-rounds N] [-only REGEXP], with N at least 1")
	}
	runtime.LockOSThread()

	fmt.Printf("%s, %s, tier %s. GB/s of data; for repairs, of bytes rebuilt.\n\n",
		cpuid.CPU.BrandName, runtime.Version(), simdgf.Tiers()[0])
	fmt.Println("| Job                | Code      | Block   |   Ours | klauspost | Ratio | Floor        |")
	fmt.Println("| ------------------ | --------- | ------- | -----: | --------: | ----: | ------------ |")
	for _, c := range contests() {
		row := fmt.Sprintf("| %-18s | %-9s | %-7s |", c.job, c.code, sizeName(c.blockBytes))
		if !filter.MatchString(row) {
			continue
		}
		ours, theirs, err := c.measure(*rounds)
		if err != nil {
			log.Fatalf("%s %v", row, err)
		}
		fmt.Printf("%s %6.1f | %9.1f | %5.2f | %-12s |\n", row, ours, theirs, ours/theirs, c.verdict(ours/theirs))
	}
}

func (c contest) verdict(ratio float64) string {
	switch {
	case c.floor == 0:
		return ""
	case ratio < c.floor:
		return fmt.Sprintf("%.2f, missed", c.floor)
	}
	return fmt.Sprintf("%.2f", c.floor)
}

// measure returns both sides' speeds in GB/s.
func (c contest) measure(rounds int) (ours, theirs float64, err error) {
	bouts, err := c.prepare(c.blockBytes)
	if err != nil {
		return 0, 0, err
	}
	runtime.GC()
	calls := max(1, bytesPerTurn/bouts[0].stripeBytes)
	var speeds [2][]float64
	// Round 0 compiles the programs and faults the pages in.
	for round := range rounds + 1 {
		var spent [2]time.Duration
		for _, b := range bouts {
			for turn := range 2 {
				side := (turn + round) % 2
				elapsed, err := cpuTime([]func() error{b.ours, b.theirs}[side], calls)
				if err != nil {
					return 0, 0, err
				}
				spent[side] += elapsed
			}
		}
		for side, elapsed := range spent {
			speeds[side] = append(speeds[side], float64(len(bouts)*calls*bouts[0].countedBytes)/float64(elapsed))
		}
	}
	return median(speeds[0][1:]), median(speeds[1][1:]), nil
}

func cpuTime(call func() error, calls int) (time.Duration, error) {
	var start, end unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &start); err != nil {
		return 0, err
	}
	for range calls {
		if err := call(); err != nil {
			return 0, err
		}
	}
	err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &end)
	return time.Duration(end.Nano() - start.Nano()), err
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

func sizeName(bytes int) string {
	switch {
	case bytes >= mib:
		return fmt.Sprintf("%d MiB", bytes/mib)
	case bytes >= kib:
		return fmt.Sprintf("%d KiB", bytes/kib)
	}
	return fmt.Sprintf("%d B", bytes)
}
