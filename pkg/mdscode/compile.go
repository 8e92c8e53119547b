package mdscode

import (
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// A locator says where a sub-symbol is when the program runs.
type locator func(construction.Symbol) simdgf.Region

// compile turns the system into a program. Scratch regions below firstScratch are the locator's.
func (s *system) compile(locate locator, firstScratch int) (*simdgf.Program, error) {
	blocks, err := s.order()
	if err != nil {
		return nil, err
	}
	var steps []simdgf.Step
	for _, block := range blocks {
		next, err := blockSteps(block, locate, firstScratch)
		if err != nil {
			return nil, err
		}
		steps = append(steps, next...)
	}
	return simdgf.Compile(steps)
}

// A relation is a sum of regions, with these factors, that is zero.
type relation []weighted

type weighted struct {
	region simdgf.Region
	factor byte
}

// blockSteps solves one diagonal block. A lone layer takes one step. Coupled layers first sum what is
// known in each equation into scratch, so that the dense inverse meets few inputs.
func blockSteps(block []stage, locate locator, scratch int) ([]simdgf.Step, error) {
	var unknowns []simdgf.Region
	for _, st := range block {
		for _, symbol := range st.unknowns {
			unknowns = append(unknowns, locate(symbol))
		}
	}
	var steps []simdgf.Step
	var remaining []relation
	for _, st := range block {
		var sums []simdgf.Region
		var known []relation
		for _, e := range st.equations {
			sum := weighted{simdgf.Region{Space: simdgf.Scratch, Index: scratch}, 1}
			scratch++
			settled, open := relation{sum}, relation{sum}
			for _, term := range e.terms {
				if w := (weighted{locate(term.Symbol), term.Factor}); slices.Contains(unknowns, w.region) {
					open = append(open, w)
				} else {
					settled = append(settled, w)
				}
			}
			if len(block) == 1 {
				open = slices.Concat(settled[1:], open[1:])
			}
			sums, known, remaining = append(sums, sum.region), append(known, settled), append(remaining, open)
		}
		if len(block) > 1 {
			step, err := solveFor(sums, known)
			if err != nil {
				return nil, err
			}
			steps = append(steps, step)
		}
	}
	step, err := solveFor(unknowns, remaining)
	return append(steps, step), err
}

// solveFor returns the step that computes out from the other regions of as many relations.
func solveFor(out []simdgf.Region, relations []relation) (simdgf.Step, error) {
	step := simdgf.Step{Out: out}
	columns := map[simdgf.Region]int{}
	for i, region := range out {
		columns[region] = i
	}
	for _, rel := range relations {
		for _, w := range rel {
			if _, ok := columns[w.region]; !ok {
				columns[w.region] = len(out) + len(step.In)
				step.In = append(step.In, w.region)
			}
		}
	}
	rows := make([][]byte, len(relations))
	for i, rel := range relations {
		rows[i] = make([]byte, len(columns))
		for _, w := range rel {
			rows[i][columns[w.region]] = w.factor
		}
	}
	var err error
	step.Matrix, err = solve(rows)
	return step, err
}
