package object

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var testKey, otherKey = &Key{[keySize]byte{1}}, &Key{[keySize]byte{2}}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func buildPack(key *Key, name string, content []byte) []byte {
	pages := len(content) / PageSize
	w := NewPackWriter(key, name, pages, make([]byte, MaxPackSize(pages)))
	for i := range pages {
		data := content[i*PageSize:][:PageSize]
		w.Add(Page{i, DigestOf(data), data})
	}
	return w.Finish()
}

func readPack(key *Key, name string, stored []byte) (content []byte, err error) {
	pack, err := OpenPack(key, name, slices.Clone(stored))
	if err == nil {
		err = pack.Read(pack.Held, func(page Page) { content = append(content, page.Data...) })
	}
	return content, err
}

func noise(length int) []byte {
	content := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	return content
}

func TestAPackFitsItsBoundAndIsCompressed(t *testing.T) {
	for _, pages := range []int{1, framePages, framePages + 1} {
		content := noise(pages * PageSize)
		stored := buildPack(testKey, "name", content)
		if got, err := readPack(testKey, "name", stored); err != nil || !bytes.Equal(got, content) || len(stored) >= MaxPackSize(pages) {
			t.Errorf("%d pages take %d bytes, and give %v", pages, len(stored), err)
		}
		if bytes.Contains(stored, content[:16]) {
			t.Error("the content is in the clear")
		}
	}
	text := bytes.Repeat([]byte("sixteen letters."), 1<<15)
	stored := buildPack(testKey, "name", text)
	if got, err := readPack(testKey, "name", stored); err != nil || !bytes.Equal(got, text) || len(stored) > len(text)/10 {
		t.Errorf("%d bytes of text take %d, and give %v", len(text), len(stored), err)
	}
}

func TestEveryChangeToAnObjectIsDamage(t *testing.T) {
	// Two frames of the same size, and short ones.
	content := slices.Concat(bytes.Repeat([]byte{1}, PageSize), bytes.Repeat([]byte{2}, PageSize))
	for _, key := range []*Key{nil, testKey} {
		stored := seal(key, "name", content[:PageSize], content[PageSize:])
		expectDamage := func(what, name string, stored []byte) {
			t.Helper()
			frames, err := openFrames(key, name, slices.Clone(stored))
			for i := 0; i < 2 && err == nil; i++ {
				_, err = frames.next(PageSize)
			}
			if !errors.Is(err, ErrDamaged) {
				t.Fatalf("%s gives %v", what, err)
			}
		}
		for i := range stored {
			expectDamage("a cut", "name", stored[:i])
			stored[i] ^= 1
			expectDamage("a flipped bit", "name", stored)
			stored[i] ^= 1
		}
		expectDamage("another name", "other", stored)
		second := headerSize + (len(stored)-headerSize)/2
		expectDamage("swapped frames", "name", slices.Concat(stored[:headerSize], stored[second:], stored[headerSize:second]))
		again := seal(key, "name", content[:PageSize], content[PageSize:])
		expectDamage("a frame of another version", "name", slices.Concat(stored[:second], again[second:]))
	}
}

func TestAWrongKeyIsToldFromDamage(t *testing.T) {
	for want, keys := range map[string][2]*Key{
		"with another": {testKey, otherKey}, "no key was given": {testKey, nil}, "is not encrypted": {nil, testKey},
	} {
		_, err := OpenLeaf(keys[1], "name", new(Leaf).Seal(keys[0], "name"))
		if !errors.Is(err, ErrKey) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, and got %v", want, err)
		}
	}
}

func TestTheLargestLeafAndRecordFitTheirBounds(t *testing.T) {
	leaf := &Leaf{Packs: map[ID]PackSize{}}
	for page := range leaf.Owners {
		leaf.Owners[page] = math.MaxUint64 - ID(page%MaxLeafPacks)
		leaf.Packs[leaf.Owners[page]] = PackSize{RegionPages, MaxPackSize(RegionPages)}
	}
	frames, err := openFrames(nil, "name", leaf.Seal(nil, "name"))
	must(t, err)
	_, err = frames.next(MaxLeafSize - headerSize - frameOverhead)
	must(t, err)
	if got, err := OpenLeaf(testKey, "name", leaf.Seal(testKey, "name")); err != nil || !reflect.DeepEqual(got, leaf) {
		t.Errorf("the leaf changed, or gives %v", err)
	}

	const regions = 1 << 15 // enough for places of three bytes, as at the largest capacity
	root := make(Root, regions)
	for i := range root {
		root[i] = math.MaxUint64 - ID(i)
	}
	if size := len(encodeOwners(root)); size*(MaxCapacity/RegionSize/regions) > maxRoot {
		t.Errorf("a root of %d regions takes %d bytes", regions, size)
	}
}

// FuzzObjects gives each parser raw bytes, and also frames that pass their checksums.
func FuzzObjects(f *testing.F) {
	description := []byte(`{"capacityBytes":33554432}`)
	leaf := &Leaf{Owners: [RegionPages]ID{3: 7}}
	f.Add(leaf.Seal(nil, "name"), []byte{})
	f.Add(append(encodeOwners(leaf.Owners[:]), 1, 100), []byte{})
	f.Add(description, encodeOwners(Root{0, 5}))
	f.Add(make([]byte, entrySize), make([]byte, PageSize))
	f.Add([]byte("0000010000000001.0000000000000002.a.done.begun"), []byte("3f.0000010000000001.pack"))
	f.Add([]byte(strings.Repeat("0f", keySize)+"\n"), []byte("00ff"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		checkNames(t, string(first), string(second))
		if key, err := ParseKey(first); err == nil && key.fingerprint() == (*Key)(nil).fingerprint() {
			t.Error("a key passes for none")
		}
		for _, stored := range [][]byte{first, seal(nil, "name", first, second)} {
			if leaf, err := OpenLeaf(nil, "name", slices.Clone(stored)); err == nil {
				if again, err := OpenLeaf(nil, "name", leaf.Seal(nil, "name")); err != nil || !reflect.DeepEqual(again, leaf) {
					t.Errorf("a leaf does not survive being stored again: %v", err)
				}
			}
			if record, err := OpenRecord(nil, "name", slices.Clone(stored)); err == nil && len(record.Root) != record.Regions() {
				t.Errorf("a root has %d entries for %d regions", len(record.Root), record.Regions())
			}
			if content, err := readPack(nil, "name", stored); err == nil && len(content)%PageSize != 0 {
				t.Errorf("a pack has %d bytes", len(content))
			}
		}
	})
}

func checkNames(t *testing.T, record, data string) {
	const volume Volume = "v"
	if label, kind, ok := volume.ParseRecord(record); ok && (label.Record(kind) != "v/records/"+record || strings.Contains(record, "/")) {
		t.Errorf("%q is read as %+v", record, label)
	}
	if place, kind, ok := ParseData(9, data); ok && volume.Data(place, kind) != "v/data/0009/"+data {
		t.Errorf("%q is read as %+v", data, place)
	}
	if group, ok := ParseGroup(data); ok && volume.Group(group) != "v/data/"+data {
		t.Errorf("%q is read as group %d", data, group)
	}
}
