package mdscode

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// A RepairPlan says what to read from each helper to rebuild some lost blocks, and rebuilds them.
// Helpers send sub-symbols as they are stored. A plan is safe for concurrent use.
type RepairPlan struct {
	layers  int
	lost    int
	reads   [][]int
	program *simdgf.Program
}

// A lostList is the lost blocks in the caller's order, each plus one, then zeros.
type lostList [construction.MaxParity]int

// PlanRepair plans the rebuilding of 1 to n-k distinct blocks. A plan never reads more than k whole
// blocks would. To do without a helper, name it as lost too. Recent plans are cached.
func (c *Code) PlanRepair(lost ...int) (*RepairPlan, error) {
	if len(lost) == 0 {
		return nil, errors.New("no block is named as lost")
	}
	if err := c.checkLostCount(len(lost)); err != nil {
		return nil, err
	}
	var key lostList
	var set blockSet
	for i, block := range lost {
		if block < 0 || block >= c.n {
			return nil, fmt.Errorf("there is no block %d: they run from 0 to %d", block, c.n-1)
		}
		if set.has(block) {
			return nil, fmt.Errorf("block %d is named twice", block)
		}
		key[i], set = block+1, set.with(block)
	}
	return c.plans.get(key, func() (*RepairPlan, error) { return c.planRepair(lost, set) })
}

func (c *Code) planRepair(lost []int, set blockSet) (*RepairPlan, error) {
	layers := c.equations.Layers
	// unread holds the helpers that the plan does without. Their blocks are solved for, into scratch.
	var unread blockSet
	sys := repairSystem(c.equations, set, c.k*layers)
	if sys == nil {
		for block := c.n - 1; (set | unread).size() < c.equations.R; block-- {
			unread = unread.with(block) &^ set
		}
		sys = decodingSystem(c.equations, set|unread)
	}

	plan := &RepairPlan{layers: layers, lost: len(lost), reads: sys.reads()}
	var err error
	plan.program, err = sys.compile(func(s construction.Symbol) simdgf.Region {
		switch {
		case set.has(s.Block):
			return simdgf.Region{Space: simdgf.Output, Buffer: slices.Index(lost, s.Block), Index: s.Layer}
		case unread.has(s.Block):
			return simdgf.Region{Space: simdgf.Scratch, Index: unread.rank(s.Block)*layers + s.Layer}
		}
		index, _ := slices.BinarySearch(plan.reads[s.Block], s.Layer)
		return simdgf.Region{Space: simdgf.Input, Buffer: s.Block, Index: index}
	}, unread.size()*layers)
	if err != nil {
		return nil, err
	}
	return plan, nil
}

// Reads returns, in a new slice, the ascending numbers of the sub-symbols that a helper must send.
// It is empty for a lost block, a helper that is not needed, or a number that is no block.
func (p *RepairPlan) Reads(helper int) []int {
	if helper < 0 || helper >= len(p.reads) {
		return nil
	}
	return slices.Clone(p.reads[helper])
}

// Repair fills rebuilt, which has a buffer of the block length for each lost block, in the order given
// to PlanRepair. sent has n entries, each the sub-symbols of Reads joined end to end. Entries for
// which Reads is empty are ignored.
func (p *RepairPlan) Repair(sent, rebuilt [][]byte) error {
	if len(sent) != len(p.reads) {
		return fmt.Errorf("got %d entries of sent sub-symbols, need %d", len(sent), len(p.reads))
	}
	if len(rebuilt) != p.lost {
		return fmt.Errorf("got %d buffers to rebuild into, need %d", len(rebuilt), p.lost)
	}
	length := len(rebuilt[0])
	if length == 0 || length%p.layers != 0 {
		return fmt.Errorf("the block length %d is not a positive multiple of %d", length, p.layers)
	}
	for i, block := range rebuilt {
		if len(block) != length {
			return fmt.Errorf("buffer %d to rebuild into has %d bytes, but the first has %d", i, len(block), length)
		}
	}
	size := length / p.layers
	for helper, reads := range p.reads {
		if len(reads) > 0 && len(sent[helper]) != len(reads)*size {
			return fmt.Errorf("helper %d sent %d bytes, need %d", helper, len(sent[helper]), len(reads)*size)
		}
	}
	return p.program.Run(size, sent, rebuilt)
}
