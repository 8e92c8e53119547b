package mdscode

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

func TestReadCounts(t *testing.T) {
	for _, want := range []struct {
		n, k, t, layers int
		mean            float64
		worst           int
	}{
		{3, 2, 1, 1, 2, 2},
		{4, 2, 2, 4, 6, 6},
		{6, 3, 1, 3, 7, 7},
		{6, 4, 1, 2, 7, 7},
		{6, 4, 2, 4, 11.33, 12},
		{6, 4, 3, 8, 20, 20},
		{9, 6, 2, 9, 28, 30},
		{12, 8, 2, 16, 52, 56},
		{14, 10, 1, 4, 20.71, 22},
		{14, 10, 2, 16, 62.29, 64},
		{14, 10, 3, 64, 221.71, 256},
		{14, 10, 4, 256, 832, 832},
		{20, 16, 2, 16, 95.2, 100},
	} {
		c := mustNew(t, want.n, want.k, want.t)
		got, total := want, 0
		got.layers, got.worst = c.SubPacketization(), 0
		for block := range want.n {
			reads := totalReads(mustPlan(t, c, block))
			total, got.worst = total+reads, max(got.worst, reads)
		}
		if got.mean = math.Round(100*float64(total)/float64(want.n)) / 100; got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

// Block 0 is in a smallest group, and block n-⌈n/r⌉ has the most twins.
func TestOneLossFollowsThePaperWithinItsBound(t *testing.T) {
	for s := range construction.Shapes() {
		c := mustNew(t, s.N, s.K, s.T)
		r, layers := s.N-s.K, c.SubPacketization()
		for _, lost := range []int{0, s.N - (s.N+r-1)/r} {
			plan := mustPlan(t, c, lost)
			// reads ≤ (1 + 1/t)(n-1)ℓ/r
			if reads := totalReads(plan); reads*s.T*r > (s.T+1)*(s.N-1)*layers {
				t.Errorf("%v: block %d takes %d sub-symbols, over the bound", s, lost, reads)
			}
			want := papersReads(c.equations, lost)
			if len(slices.Concat(want...)) > s.K*layers {
				if totalReads(plan) != s.K*layers {
					t.Errorf("%v: block %d takes %d sub-symbols, want k blocks", s, lost, totalReads(plan))
				}
			} else if !slices.EqualFunc(plan.reads, want, slices.Equal) {
				t.Errorf("%v: block %d reads %v, want %v", s, lost, plan.reads, want)
			}
		}
	}
}

func papersReads(code *construction.Code, lost int) [][]int {
	own := code.Blocks[lost]
	weight := int(math.Pow(float64(code.R), float64(own.Coordinate)))
	reads := make([][]int, len(code.Blocks))
	for helper, b := range code.Blocks {
		twin := b.Group == own.Group && b.Coordinate == own.Coordinate
		for x := range code.Layers {
			if helper != lost && (twin || x/weight%code.R == own.Group) {
				reads[helper] = append(reads[helper], x)
			}
		}
	}
	return reads
}

func TestTwoLossesArePlannedTogether(t *testing.T) {
	for _, want := range []struct {
		n, k  int
		share float64
	}{{14, 10, 0.78}, {12, 8, 0.80}, {20, 16, 0.76}} {
		c := mustNew(t, want.n, want.k, 2)
		reads, whole := 0, 0
		for lost := range construction.Subsets(c.n, 2) {
			reads += totalReads(mustPlan(t, c, lost...))
			whole += c.k * c.SubPacketization()
		}
		share := float64(reads) / float64(whole)
		t.Logf("(%d,%d,2) reads %.3f of k blocks", c.n, c.k, share)
		if share > want.share {
			t.Errorf("want at most %.2f", want.share)
		}
	}
}

func TestRebuiltBlocksComeInTheOrderGiven(t *testing.T) {
	c := mustNew(t, 14, 10, 2)
	stripe := encodedStripe(t, c, 2*4096+64)
	for _, lost := range [][]int{{1, 12}, {12, 1}, {13, 0, 6}, {9, 2, 11, 4}} {
		checkRepair(t, c, stripe, lost)
	}
}

func TestReadsIsTheCallersOwn(t *testing.T) {
	plan := mustPlan(t, mustNew(t, 6, 4, 2), 0)
	before := slices.Clone(plan.Reads(3))
	plan.Reads(3)[0] = 99
	if !slices.Equal(plan.Reads(3), before) {
		t.Error("a caller changed the cached plan")
	}
	if plan.Reads(-1) != nil || plan.Reads(6) != nil {
		t.Error("a block that does not exist is read")
	}
}

func TestBadRepairsAreRefused(t *testing.T) {
	c := mustNew(t, 6, 4, 2)
	planning := func(lost ...int) error {
		_, err := c.PlanRepair(lost...)
		return err
	}
	if err := planning(0, 1, 2); !errors.Is(err, ErrTooManyLost) {
		t.Errorf("three lost: got %v", err)
	}
	plan := mustPlan(t, c, 0, 1)
	sent, block := transfer(plan, encodedStripe(t, c, 64)), make([]byte, 256)
	short := slices.Clone(sent)
	short[3] = short[3][1:]
	for want, err := range map[string]error{
		"no block is named":             planning(),
		"there is no block 6":           planning(6),
		"there is no block -1":          planning(-1),
		"block 2 is named twice":        planning(2, 2),
		"got 5 entries":                 plan.Repair(sent[:5], [][]byte{block, block}),
		"got 1 buffers":                 plan.Repair(sent, [][]byte{block}),
		"0 is not a positive multiple":  plan.Repair(sent, [][]byte{nil, nil}),
		"3 is not a positive multiple":  plan.Repair(sent, [][]byte{block[:3], block[:3]}),
		"has 128 bytes, but the first":  plan.Repair(sent, [][]byte{block, block[:128]}),
		"helper 3 sent 255 bytes, need": plan.Repair(short, [][]byte{block, block}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
