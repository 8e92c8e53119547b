package lineage

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

func must[T Tree | *Layer](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func numbered(id SnapshotID) Snapshot {
	return Snapshot{Name: fmt.Sprint("s", id), ID: id, Created: time.Now(), Capacity: int64(id) << 20, HoldsData: id%2 == 0}
}

func decode(encoded []byte) (Tree, error) {
	r := wire.NewReader(encoded)
	tree := Decode(r)
	return tree, r.Err()
}

func TestEachViewHasTheStampsOfItsHistory(t *testing.T) {
	random, tree := rand.New(rand.NewPCG(1, 2)), Tree{}
	histories := map[SnapshotID][]Stamp{Present: {0}}
	for id := SnapshotID(1); id < 400; id++ {
		if snapshots := tree.Snapshots(); random.IntN(12) >= len(snapshots) {
			tree, histories[id] = must(tree.With(numbered(id))), histories[Present]
			histories[Present] = append(slices.Clone(histories[id]), tree.Latest())
		} else if chosen := snapshots[random.IntN(len(snapshots))]; random.IntN(3) == 0 {
			tree = must(tree.RevertedTo(chosen.Name))
			histories[Present] = append(slices.Clone(histories[chosen.ID]), tree.Latest())
		} else {
			tree = must(tree.Without(chosen.Name))
			delete(histories, chosen.ID)
		}
		if again := must(decode(tree.Encode(nil))); !again.Equal(tree) {
			t.Fatalf("%+v comes back as %+v", tree, again)
		}
		checkLayers(t, tree.Layers(), histories)
	}
}

// checkLayers demands one layer for each set of views that have a stamp, and none for the empty set.
func checkLayers(t *testing.T, layers *Layers, histories map[SnapshotID][]Stamp) {
	t.Helper()
	byViews, byLayer := map[string]*Layer{"[]": nil}, map[*Layer]string{nil: "[]"}
	for stamp := range layers.Latest() + 2 {
		var views []SnapshotID
		layer := layers.Of(stamp)
		for id, history := range histories {
			has := slices.Contains(history, stamp)
			if layers.Has(must(layers.View(id)), stamp) != has {
				t.Fatalf("the view %d has the stamps %v, and is wrong about %d", id, history, stamp)
			}
			if has {
				views = append(views, id)
			}
		}
		slices.Sort(views)
		key := fmt.Sprint(views)
		if other, seen := byViews[key]; seen && other != layer || byLayer[layer] != "" && byLayer[layer] != key {
			t.Fatalf("the stamp %d, which %s have, is in the wrong layer", stamp, key)
		}
		byViews[key], byLayer[layer] = layer, key
	}
}

func TestSnapshotsThatAreGoneLeaveNothing(t *testing.T) {
	tree := must(Tree{}.With(numbered(1)))
	for id := SnapshotID(2); id < 1000; id++ {
		tree = must(must(tree.With(numbered(id))).Without(numbered(id - 1).Name))
	}
	if len(tree.stretches) != 2 {
		t.Fatalf("one snapshot takes %+v", tree)
	}
}

func TestRefusals(t *testing.T) {
	tree := Tree{}
	for id := range SnapshotID(MaxSnapshots) {
		tree = must(tree.With(numbered(id + 1)))
	}
	want := func(wanted error) func(Tree, error) {
		return func(got Tree, err error) {
			if t.Helper(); !errors.Is(err, wanted) || !got.Equal(tree) {
				t.Errorf("got %v, want %v and the same tree", err, wanted)
			}
		}
	}
	want(ErrLimit)(tree.With(numbered(999)))
	want(ErrNameTaken)(tree.With(numbered(1)))
	want(ErrNoSnapshot)(tree.Without("s0"))
	want(ErrNoSnapshot)(tree.RevertedTo("S1"))
	for _, name := range []string{"", ".", "..", "-rf", "a/b", "a b", "a\n", "é", strings.Repeat("a", MaxNameLength+1)} {
		want(ErrBadName)(tree.With(Snapshot{Name: name, ID: 999}))
		want(ErrBadName)(tree.Without(name))
	}
	tree = Tree{[]stretch{{last: MaxStamp - 1, snapshot: numbered(1)}, {first: MaxStamp, last: MaxStamp, base: MaxStamp - 1}}}
	want(ErrLimit)(tree.With(numbered(2)))
	want(ErrLimit)(tree.RevertedTo("s1"))
}

func TestTheLargestTreeCanBeStored(t *testing.T) {
	var tree Tree
	for i := range Stamp(maxStretches - 1) {
		tree.stretches = append(tree.stretches, stretch{first: 2 * i, last: 2 * i, base: 2 * (max(i, 1) - 1)})
	}
	tree = must(must(must(tree.With(numbered(1))).RevertedTo("s1")).Without("s1"))
	for id := range SnapshotID(MaxSnapshots) {
		tree = must(tree.With(numbered(id + 1)))
	}
	if _, err := tree.RevertedTo("s1"); !errors.Is(err, ErrLimit) {
		t.Errorf("one revert too many gives %v", err)
	}
	if again := must(decode(tree.Encode(nil))); !again.Equal(tree) {
		t.Error("it comes back changed")
	}
}

func FuzzTree(f *testing.F) {
	f.Add(must(must(must(Tree{}.With(numbered(1))).With(numbered(2))).RevertedTo("s1")).Encode(nil))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		tree, err := decode(encoded)
		if err != nil {
			return
		}
		layers := tree.Layers()
		for _, snapshot := range tree.Snapshots() {
			if !must(layers.View(snapshot.ID)).Has(layers.Of(0)) {
				t.Fatalf("%s does not stand on the first layer", snapshot.Name)
			}
			if smaller := must(tree.Without(snapshot.Name)); !must(decode(smaller.Encode(nil))).Equal(smaller) {
				t.Fatalf("%+v comes back changed", smaller)
			}
		}
	})
}
