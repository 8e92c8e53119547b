package mdscode

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

func checkParity(t *testing.T, c *Code, stripe [][]byte) {
	t.Helper()
	layers := c.SubPacketization()
	size := len(stripe[0]) / layers
	for i, row := range c.ParityCheck() {
		sum := make([]byte, size)
		for column, factor := range row {
			simdgf.MulAdd(sum, stripe[column/layers][column%layers*size:][:size], factor)
		}
		if !bytes.Equal(sum, make([]byte, size)) {
			t.Fatalf("the stripe fails row %d of the parity check", i)
		}
	}
}

func TestEncodeIsSystematicAndMeetsTheParityCheck(t *testing.T) {
	for _, s := range [][3]int{{2, 1, 1}, {32, 31, 32}, {6, 4, 2}, {9, 6, 2}, {12, 8, 2}, {14, 10, 2}, {12, 6, 2}} {
		c := mustNew(t, s[0], s[1], s[2])
		for _, size := range []int{1, 64, 4096 + 321} {
			stripe := encodedStripe(t, c, size)
			if !slices.EqualFunc(stripe[:c.k], randomBlocks(c, size)[:c.k], bytes.Equal) {
				t.Fatalf("%v: Encode changed the data", s)
			}
			checkParity(t, c, stripe)
		}
	}
}

func TestEveryLossIsRecovered(t *testing.T) {
	for _, s := range [][3]int{
		{2, 1, 2}, {32, 31, 1}, {4, 2, 2}, {6, 4, 2}, {6, 4, 3}, {6, 3, 1}, {5, 1, 2}, {9, 6, 2}, {7, 2, 2}, {14, 10, 2},
	} {
		t.Run(fmt.Sprint(s), func(t *testing.T) {
			c := mustNew(t, s[0], s[1], s[2])
			stripe := encodedStripe(t, c, 64)
			for losses := 1; losses <= c.n-c.k; losses++ {
				for lost := range construction.Subsets(c.n, losses) {
					checkReconstruct(t, c, stripe, lost)
					checkRepair(t, c, stripe, lost)
				}
			}
		})
	}
}

// Each code meets one random loss. TestEverySupportedCodeIsMDS covers all losses, but moves no bytes.
func TestEverySupportedCodeRoundTrips(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for s := range construction.Shapes() {
		t.Run(fmt.Sprint(s), func(t *testing.T) {
			c := mustNew(t, s.N, s.K, s.T)
			stripe := encodedStripe(t, c, 64)
			lost := random.Perm(s.N)[:1+random.IntN(s.N-s.K)]
			checkReconstruct(t, c, stripe, lost)
			checkRepair(t, c, stripe, lost)
		})
	}
}

func TestARangeOfEverySubSymbolIsAStripe(t *testing.T) {
	const size, from, to = 320, 64, 192
	c := mustNew(t, 14, 10, 2)
	narrow := make([][]byte, c.n)
	for i, block := range encodedStripe(t, c, size) {
		for subSymbol := range slices.Chunk(block, size) {
			narrow[i] = append(narrow[i], subSymbol[from:to]...)
		}
	}
	checkReconstruct(t, c, narrow, []int{0, 3, 7, 12})
	checkRepair(t, c, narrow, []int{5})
}

func TestReconstructReusesCapacityOrAllocates(t *testing.T) {
	c := mustNew(t, 6, 4, 2)
	stripe := encodedStripe(t, c, 64)
	roomy := make([]byte, len(stripe[0]))
	blocks := slices.Clone(stripe)
	blocks[1], blocks[4] = roomy[:0], nil
	if err := c.Reconstruct(blocks); err != nil {
		t.Fatal(err)
	}
	if !slices.EqualFunc(blocks, stripe, bytes.Equal) || !bytes.Equal(roomy, stripe[1]) {
		t.Error("the blocks were not filled in place")
	}
}

func TestBadBlocksAreRefusedAndLeftAlone(t *testing.T) {
	c := mustNew(t, 6, 4, 2)
	for _, test := range []struct {
		call    func([][]byte) error
		lengths []int
		want    string
	}{
		{c.Encode, []int{8, 8, 8, 8, 8}, "got 5 blocks, need 6"},
		{c.Encode, []int{8, 8, 8, 8, 8, 0}, "block 5 is empty"},
		{c.Encode, []int{0, 0, 0, 0, 0, 0}, "block 0 is empty"},
		{c.Encode, []int{8, 8, 4, 8, 8, 8}, "block 2 has 4 bytes"},
		{c.Encode, []int{6, 6, 6, 6, 6, 6}, "not a multiple of 4"},
		{c.Reconstruct, nil, "got 0 blocks"},
		{c.Reconstruct, []int{0, 8, 12, 8, 8, 8}, "block 2 has 12 bytes"},
		{c.Reconstruct, []int{0, 8, 0, 8, 0, 8}, "too many blocks are lost: 3 of 6"},
	} {
		var blocks, before [][]byte
		for i, length := range test.lengths {
			blocks = append(blocks, bytes.Repeat([]byte{byte(i)}, length))
			before = append(before, slices.Clone(blocks[i]))
		}
		if err := test.call(blocks); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("lengths %v: got %v, want an error with %q", test.lengths, err, test.want)
		}
		if !slices.EqualFunc(blocks, before, bytes.Equal) {
			t.Errorf("lengths %v: the blocks changed", test.lengths)
		}
	}
	if err := c.Reconstruct(make([][]byte, 6)); !errors.Is(err, ErrTooManyLost) {
		t.Errorf("with no blocks, got %v", err)
	}
}

func TestUnsupportedCodesNameTheReasonAndTheNearest(t *testing.T) {
	for _, test := range []struct {
		n, k, t         int
		reason, nearest string
	}{
		{6, 6, 1, "k must be less than n", "n=6, k=5, t=1"},
		{3, 0, 1, "k must be at least 1", "n=3, k=1, t=1"},
		{6, 4, 0, "t must be at least 1", "n=6, k=4, t=1"},
		{6, 4, 4, "t must be at most 3", "n=6, k=4, t=3"},
		{20, 16, 5, "must be at most 256", "n=20, k=16, t=4"},
		{24, 20, 2, "n must be at most 20", "n=24, k=21, t=2"},
		{12, 5, 1, "n-k must be at most 6", "n=12, k=6, t=1"},
		{33, 32, 1, "n must be at most 32", "n=32, k=31, t=1"},
		{math.MaxInt, 1, math.MaxInt, "n-k must be at most 6", "n=7, k=1, t=2"},
		{math.MinInt, math.MinInt, math.MinInt, "k must be at least 1", "n=2, k=1, t=1"},
	} {
		_, err := New(test.n, test.k, test.t)
		if err == nil || !strings.Contains(err.Error(), test.reason) || !strings.HasSuffix(err.Error(), test.nearest) {
			t.Errorf("got %v, want %q and %q", err, test.reason, test.nearest)
		}
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	c := mustNew(t, 14, 10, 2)
	stripe := encodedStripe(t, c, 64+1)
	plan := mustPlan(t, c, 2, 9)
	sent, rebuilt := transfer(plan, stripe), randomBlocks(c, 64+1)[:2]
	for name, call := range map[string]func() error{
		"New":        func() error { _, err := New(14, 10, 2); return err },
		"Encode":     func() error { return c.Encode(stripe) },
		"PlanRepair": func() error { _, err := c.PlanRepair(2, 9); return err },
		"Repair":     func() error { return plan.Repair(sent, rebuilt) },
		"Reconstruct": func() error {
			stripe[0], stripe[3], stripe[7] = stripe[0][:0], stripe[3][:0], stripe[7][:0]
			return c.Reconstruct(stripe)
		},
	} {
		// Under the race detector sync.Pool drops items at random, so take the best of many calls.
		least := math.Inf(1)
		for range 50 {
			least = min(least, testing.AllocsPerRun(1, func() {
				if err := call(); err != nil {
					t.Fatal(err)
				}
			}))
		}
		if least > 0 {
			t.Errorf("%s allocates %v times", name, least)
		}
	}
}

func TestACodeIsSafeForConcurrentUse(t *testing.T) {
	for worker := range 4 {
		t.Run(fmt.Sprint(worker), func(t *testing.T) {
			t.Parallel()
			c := mustNew(t, 8, 5, 2)
			stripe := encodedStripe(t, c, 64*(1+worker))
			for lost := range construction.Subsets(c.n, 3) {
				checkReconstruct(t, c, stripe, lost)
				checkRepair(t, c, stripe, lost[1:])
			}
		})
	}
}

func TestCacheIsBounded(t *testing.T) {
	const limit = 8
	c := newCache[int, int](limit)
	var workers sync.WaitGroup
	for range 4 {
		workers.Go(func() {
			for key := range 100 {
				if got, err := c.get(key, func() (int, error) { return -key, nil }); got != -key || err != nil {
					t.Errorf("get(%d) = %d, %v", key, got, err)
				}
			}
		})
	}
	workers.Wait()
	if len(c.values) != limit {
		t.Errorf("the cache holds %d values, want %d", len(c.values), limit)
	}
}
