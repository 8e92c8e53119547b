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

// blockSteps solves one diagonal block. A lone layer takes one step. Coupled layers are each solved
// into scratch as if the others' unknowns were zero, and a last step corrects for those. Layers share
// few unknowns, so that step is sparse.
func blockSteps(b diagonalBlock, locate locator, scratch int) ([]simdgf.Step, error) {
	unknowns := locateAll(b.unknowns, locate)
	var steps []simdgf.Step
	var corrections []relation
	for _, equations := range b.layers {
		var relations []relation
		for _, e := range equations {
			rel := make(relation, 0, len(e.terms))
			for _, term := range e.terms {
				rel = append(rel, weighted{locate(term.Symbol), term.Factor})
			}
			relations = append(relations, rel)
		}
		own := slices.DeleteFunc(slices.Clone(b.unknowns), func(s construction.Symbol) bool {
			return s.Layer != equations[0].layer
		})
		step, err := solve(relations, append(locateAll(own, locate), unknowns...))
		if err != nil || len(b.layers) == 1 {
			return []simdgf.Step{step}, err
		}
		corrections = append(corrections, postpone(&step, unknowns, scratch+len(corrections))...)
		steps = append(steps, step)
	}
	last, err := solve(corrections, unknowns)
	return append(steps, last), err
}

func locateAll(symbols []construction.Symbol, locate locator) []simdgf.Region {
	regions := make([]simdgf.Region, len(symbols))
	for i, symbol := range symbols {
		regions[i] = locate(symbol)
	}
	return regions
}

// postpone drops the unknowns from a step's inputs and sends its results to scratch. It returns how
// the true outputs relate to those results.
func postpone(step *simdgf.Step, unknowns []simdgf.Region, scratch int) []relation {
	// solve puts the unknowns first.
	open := 0
	for open < len(step.In) && slices.Contains(unknowns, step.In[open]) {
		open++
	}
	var relations []relation
	for i, row := range step.Matrix {
		partial := simdgf.Region{Space: simdgf.Scratch, Index: scratch + i}
		rel := relation{{step.Out[i], 1}, {partial, 1}}
		for j, factor := range row[:open] {
			rel = append(rel, weighted{step.In[j], factor})
		}
		relations = append(relations, rel)
		step.Out[i], step.Matrix[i] = partial, row[open:]
	}
	step.In = step.In[open:]
	return relations
}

// solve returns a step that computes one unknown for each relation, the earliest that it can, from
// the other unknowns and then the rest of the relations' regions.
func solve(relations []relation, unknowns []simdgf.Region) (simdgf.Step, error) {
	estimate := len(unknowns) + 2*len(relations[0])
	regions := make([]simdgf.Region, 0, estimate)
	columns := make(map[simdgf.Region]int, estimate)
	include := func(region simdgf.Region) {
		if _, ok := columns[region]; !ok {
			columns[region] = len(regions)
			regions = append(regions, region)
		}
	}
	for _, region := range unknowns {
		include(region)
	}
	candidates := len(regions)
	for _, rel := range relations {
		for _, w := range rel {
			include(w.region)
		}
	}
	rows := make([][]byte, len(relations))
	for i, rel := range relations {
		rows[i] = make([]byte, len(regions))
		for _, w := range rel {
			rows[i][columns[w.region]] = w.factor
		}
	}

	pivots, err := reduce(rows, candidates)
	if err != nil {
		return simdgf.Step{}, err
	}
	step := simdgf.Step{In: without(regions, pivots)}
	for i, pivot := range pivots {
		step.Out = append(step.Out, regions[pivot])
		step.Matrix = append(step.Matrix, without(rows[i], pivots))
	}
	return step, nil
}

// without returns a copy of the list that lacks the elements at some ascending places.
func without[E any](list []E, places []int) []E {
	rest, from := make([]E, 0, len(list)), 0
	for _, place := range places {
		rest, from = append(rest, list[from:place]...), place+1
	}
	return append(rest, list[from:]...)
}
