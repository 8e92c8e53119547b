package mdscode

import (
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

// A stage is some equations of one layer, and as many unknowns that they are in charge of.
type stage struct {
	equations []equation
	unknowns  []construction.Symbol
}

// order puts the system in block triangular form. Each block is the stages that must be solved
// together, and needs no unknown of a later block.
func (s *system) order() ([][]stage, error) {
	owners, err := s.match()
	if err != nil {
		return nil, err
	}
	stages := make([]stage, s.code.Layers)
	needs := make([][]int, s.code.Layers)
	for i, e := range s.equations {
		own := &stages[e.layer]
		own.equations = append(own.equations, e)
		for _, term := range e.terms {
			if !s.lost.has(term.Block) {
				continue
			}
			if owner := owners[s.unknown(term.Symbol)]; owner == i {
				own.unknowns = append(own.unknowns, term.Symbol)
			} else {
				needs[e.layer] = append(needs[e.layer], s.equations[owner].layer)
			}
		}
	}

	var blocks [][]stage
	for _, layers := range stronglyConnected(needs) {
		var block []stage
		for _, layer := range layers {
			if len(stages[layer].equations) > 0 {
				block = append(block, stages[layer])
			}
		}
		if block != nil {
			blocks = append(blocks, block)
		}
	}
	return blocks, nil
}

// match gives each unknown its own equation among those it appears in, by augmenting paths.
func (s *system) match() ([]int, error) {
	if len(s.equations) != s.unknowns() {
		return nil, errSingular
	}
	const none = -1
	owners := slices.Repeat([]int{none}, s.unknowns())
	visited := make([]bool, s.unknowns())
	var place func(i int) bool
	place = func(i int) bool {
		for _, term := range s.equations[i].terms {
			if !s.lost.has(term.Block) || visited[s.unknown(term.Symbol)] {
				continue
			}
			unknown := s.unknown(term.Symbol)
			visited[unknown] = true
			if owners[unknown] == none || place(owners[unknown]) {
				owners[unknown] = i
				return true
			}
		}
		return false
	}
	for i := range s.equations {
		clear(visited)
		if !place(i) {
			return nil, errSingular
		}
	}
	return owners, nil
}

// stronglyConnected returns a graph's components, each after all that it has edges to (Tarjan).
func stronglyConnected(edges [][]int) [][]int {
	const unseen = 0
	finished := len(edges) + 1
	// depth is a node's place on the stack, from 1.
	depth := make([]int, len(edges))
	var stack []int
	var components [][]int
	var visit func(node int) (lowest int)
	visit = func(node int) int {
		if depth[node] != unseen {
			return depth[node]
		}
		stack = append(stack, node)
		own := len(stack)
		depth[node] = own
		lowest := own
		for _, next := range edges[node] {
			lowest = min(lowest, visit(next))
		}
		if lowest < own {
			return lowest
		}
		component := slices.Sorted(slices.Values(stack[own-1:]))
		for _, member := range component {
			depth[member] = finished
		}
		components, stack = append(components, component), stack[:own-1]
		return finished
	}
	for node := range edges {
		visit(node)
	}
	return components
}
