package mdscode

import (
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

// An equation is one row of the parity-check matrix.
type equation struct {
	layer int
	terms []construction.Term
}

// A system is a choice of independent equations, one for each sub-symbol of the lost blocks.
type system struct {
	code      *construction.Code
	lost      blockSet
	equations []equation
}

// allEquations lists the cheap Type I equations first.
func allEquations(code *construction.Code) []equation {
	all := make([]equation, 0, code.R*code.Layers)
	for power := range code.R {
		for layer := range code.Layers {
			all = append(all, equation{layer, code.Equation(layer, power)})
		}
	}
	return all
}

// decodingSystem solves for the lost blocks when all the others are at hand.
func decodingSystem(code *construction.Code, lost blockSet) *system {
	s := &system{code: code, lost: lost}
	all := allEquations(code)
	if lost.size() == code.R {
		s.equations = all
		return s
	}
	var chosen basis
	for _, e := range all {
		if len(s.equations) == s.unknowns() {
			break
		}
		s.addIfIndependent(&chosen, e)
	}
	return s
}

// repairSystem solves for the lost blocks from few sub-symbols of the others. It returns nil if it
// needs more than maxReads of them.
//
// It starts with the layers that repair each lost block alone, which for one block is the paper's
// whole scheme. Then it keeps taking the equation that needs the fewest further sub-symbols.
func repairSystem(code *construction.Code, lost blockSet, maxReads int) *system {
	if lost.size() == code.R {
		return decodingSystem(code, lost)
	}
	s := &system{code: code, lost: lost}
	read := make([]bool, len(code.Blocks)*code.Layers)
	reads := 0
	var chosen basis
	take := func(e equation) {
		if !s.addIfIndependent(&chosen, e) {
			return
		}
		for _, term := range e.terms {
			if at := term.Block*code.Layers + term.Layer; !lost.has(term.Block) && !read[at] {
				read[at] = true
				reads++
			}
		}
	}
	cost := func(e equation) int {
		unread := 0
		for _, term := range e.terms {
			if !lost.has(term.Block) && !read[term.Block*code.Layers+term.Layer] {
				unread++
			}
		}
		return unread
	}

	var spare []equation
	for _, e := range allEquations(code) {
		if s.repairsAny(e.layer) {
			take(e)
		} else {
			spare = append(spare, e)
		}
	}
	for len(s.equations) < s.unknowns() && len(spare) > 0 && reads <= maxReads {
		cheapest, least := 0, cost(spare[0])
		for i := 1; i < len(spare) && least > 0; i++ {
			if c := cost(spare[i]); c < least {
				cheapest, least = i, c
			}
		}
		take(spare[cheapest])
		spare = slices.Delete(spare, cheapest, cheapest+1)
	}
	if reads > maxReads {
		return nil
	}
	return s
}

func (s *system) repairsAny(layer int) bool {
	for block := range s.code.Blocks {
		if s.lost.has(block) && s.code.Repairs(layer, block) {
			return true
		}
	}
	return false
}

func (s *system) unknowns() int { return s.lost.size() * s.code.Layers }

// unknown numbers the sub-symbols of the lost blocks.
func (s *system) unknown(symbol construction.Symbol) int {
	return symbol.Layer*s.lost.size() + s.lost.rank(symbol.Block)
}

func (s *system) addIfIndependent(chosen *basis, e equation) bool {
	row := make([]byte, s.unknowns())
	for _, term := range e.terms {
		if s.lost.has(term.Block) {
			row[s.unknown(term.Symbol)] = term.Factor
		}
	}
	if !chosen.add(row) {
		return false
	}
	s.equations = append(s.equations, e)
	return true
}

// reads lists, for each block, the sub-symbols that must be known.
func (s *system) reads() [][]int {
	reads := make([][]int, len(s.code.Blocks))
	for _, e := range s.equations {
		for _, term := range e.terms {
			if !s.lost.has(term.Block) {
				reads[term.Block] = append(reads[term.Block], term.Layer)
			}
		}
	}
	for block, layers := range reads {
		slices.Sort(layers)
		reads[block] = slices.Clone(slices.Compact(layers))
	}
	return reads
}
