package lineage

// A Layer is a chain of stamps with no snapshot and no fork in between. So whoever has one of its changes has them all,
// and only the last change to each page is needed.
type Layer struct {
	// Bottom and Top are its lowest and highest stamps. Some in between may be those of other layers.
	Bottom, Top Stamp
	// Viewed means that a snapshot, or the volume, ends with it. Otherwise it is kept only for the layers Above.
	Viewed bool
	Above  []*Layer
	Below  *Layer

	// solid is the lowest stamp from which it Has them all, up to Top.
	solid  Stamp
	number int
	has    []bool // by number
}

// Has reports whether another layer is this one, or lies below it. That of a stamp which is not needed is nil.
func (l *Layer) Has(other *Layer) bool {
	return other != nil && other.number < len(l.has) && l.has[other.number]
}

// Layers is a tree, made ready for looking things up. It never changes.
type Layers struct {
	Tree
	spans     []stretch
	owners    []*Layer // of each span
	views     map[SnapshotID]*Layer
	snapshots int
}

// Layers groups the tree's stamps.
func (t Tree) Layers() *Layers {
	ls := &Layers{Tree: t, spans: t.copyOfStretches(), views: map[SnapshotID]*Layer{}, snapshots: len(t.Snapshots())}
	above := map[Stamp]int{}
	for _, s := range ls.spans[1:] {
		above[s.base]++
	}
	count := 0
	for i, s := range ls.spans {
		var layer, below *Layer
		if i > 0 {
			below = ls.Of(s.base)
		}
		if below != nil && !below.Viewed && above[s.base] == 1 {
			layer = below
		} else {
			layer = &Layer{Bottom: s.first, Below: below, number: count, has: make([]bool, count+1)}
			if count++; below != nil {
				copy(layer.has, below.has)
				below.Above = append(below.Above, layer)
			}
			layer.has[layer.number] = true
		}
		if below != nil && s.first == s.base+1 {
			layer.solid = below.solid
		} else {
			layer.solid = s.first
		}
		if layer.Top, layer.Viewed = s.last, s.named() || i == len(ls.spans)-1; layer.Viewed {
			ls.views[s.snapshot.ID] = layer
		}
		ls.owners = append(ls.owners, layer)
	}
	return ls
}

// Of returns a stamp's layer, or nil if nothing needs its changes.
func (ls *Layers) Of(stamp Stamp) *Layer {
	if i, _ := search(ls.spans, stamp); i < len(ls.spans) && ls.spans[i].first <= stamp {
		return ls.owners[i]
	}
	return nil
}

// Has reports whether a layer, or one below it, has a stamp. Without reverts that needs no search.
func (ls *Layers) Has(layer *Layer, stamp Stamp) bool {
	return stamp <= layer.Top && (stamp >= layer.solid || layer.Has(ls.Of(stamp)))
}

// Present returns the layer that takes the volume's changes.
func (ls *Layers) Present() *Layer { return ls.owners[len(ls.owners)-1] }

// View returns the layer that a snapshot, or the Present, ends with.
func (ls *Layers) View(id SnapshotID) (*Layer, error) {
	if id == Present {
		return ls.Present(), nil
	}
	if layer := ls.views[id]; layer != nil {
		return layer, nil
	}
	return nil, ErrNoSnapshot
}

// SnapshotCount returns how many snapshots there are.
func (ls *Layers) SnapshotCount() int { return ls.snapshots }
