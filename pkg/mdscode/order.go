package mdscode

import (
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

// A diagonalBlock is equations that must be solved together, and as many unknowns.
type diagonalBlock struct {
	layers   [][]equation
	unknowns []construction.Symbol
}

// order puts the system in block triangular form: no block needs an unknown of a later one. The
// equations of a layer stay together, since they read the same sub-symbols.
func (s *system) order() ([]diagonalBlock, error) {
	owners, err := s.match()
	if err != nil {
		return nil, err
	}
	equations := make([][]equation, s.code.Layers)
	owned := make([][]construction.Symbol, s.code.Layers)
	needs := make([][]int, s.code.Layers)
	for i, e := range s.equations {
		equations[e.layer] = append(equations[e.layer], e)
		for _, term := range e.terms {
			if !s.lost.has(term.Block) {
				continue
			}
			if owner := owners[s.unknown(term.Symbol)]; owner == i {
				owned[e.layer] = append(owned[e.layer], term.Symbol)
			} else {
				needs[e.layer] = append(needs[e.layer], s.equations[owner].layer)
			}
		}
	}

	var blocks []diagonalBlock
	for _, layers := range stronglyConnected(needs) {
		if len(equations[layers[0]]) == 0 {
			continue // a layer that the system does not use
		}
		var b diagonalBlock
		for _, layer := range layers {
			b.layers = append(b.layers, equations[layer])
			b.unknowns = append(b.unknowns, owned[layer]...)
		}
		slices.SortFunc(b.unknowns, func(x, y construction.Symbol) int { return s.unknown(x) - s.unknown(y) })
		blocks = append(blocks, b)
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
