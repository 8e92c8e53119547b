package backup

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

const (
	pageSize    = object.PageSize
	regionPages = object.RegionPages
	// zeroes is the version of a page that is allocated, and holds only zeroes.
	zeroes = -1
)

// versions has a number for each allocated page, by region. Its content follows from that, and is incompressible.
type versions map[int64]map[int64]int

func (v versions) of(page int64) int { return v[page/regionPages][page] }

var noise, _ = aes.NewCipher(make([]byte, 16))

func generate(p []byte, page int64, version int) {
	if clear(p); version > 0 {
		start := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(version)), uint64(page)<<16)
		cipher.NewCTR(noise, start).XORKeyStream(p, p)
	}
}

// A model is a volume with snapshots, of any size in little memory.
type model struct {
	id       string
	capacity int64
	pages    versions
	written  int
	random   *rand.Rand
	// snapshots maps IDs to the images that the volume still has.
	snapshots sync.Map
}

func newModel(capacity int64) *model {
	return &model{
		id: fmt.Sprintf("00000000-0000-0000-0000-%012x", rand.Uint64()>>16), capacity: capacity,
		pages: versions{}, random: rand.New(rand.NewPCG(1, 2)),
	}
}

func (m *model) set(page int64, version int) {
	if m.pages[page/regionPages] == nil {
		m.pages[page/regionPages] = map[int64]int{}
	}
	if m.pages[page/regionPages][page] = version; version == 0 {
		delete(m.pages[page/regionPages], page)
	}
}

func (m *model) write(first, count int64) *model {
	m.written++
	for page := range count {
		m.set(first+page, m.written)
	}
	return m
}

// scatter overwrites so many different pages among the first ones.
func (m *model) scatter(count, among int) *model {
	for _, page := range m.random.Perm(among)[:count] {
		m.write(int64(page), 1)
	}
	return m
}

func (v versions) clone() versions {
	clone := versions{}
	for region, pages := range v {
		clone[region] = maps.Clone(pages)
	}
	return clone
}

type image struct {
	Snapshot
	model     *model
	pages     versions
	readBytes atomic.Int64
}

func (m *model) snapshot(name string) *image {
	i := &image{model: m, pages: m.pages.clone(), Snapshot: Snapshot{Volume: m.id, Name: name, ID: rand.Uint64(), Capacity: m.capacity}}
	m.snapshots.Store(i.ID, i)
	return i
}

// drop deletes the snapshot from the volume. A test can still compare with it.
func (i *image) drop() { i.model.snapshots.Delete(i.ID) }

func (i *image) Read(_ context.Context, p []byte, offset int64) error {
	if offset+int64(len(p)) > i.Capacity {
		return fmt.Errorf("a read of %d bytes at %d is outside the volume", len(p), offset)
	}
	for page := offset / pageSize; len(p) > 0; page, p = page+1, p[pageSize:] {
		if generate(p[:pageSize], page, i.pages.of(page)); i.pages.of(page) != 0 {
			i.readBytes.Add(pageSize)
		}
	}
	return nil
}

// differences is for a range within one region.
func differences(a, b versions, offset int64) (ranges []Range) {
	region := offset / object.RegionSize
	for _, pages := range []map[int64]int{a[region], b[region]} {
		for page := range pages {
			if a[region][page] != b[region][page] {
				ranges = append(ranges, Range{Offset: page * pageSize, Length: pageSize})
			}
		}
	}
	return ranges
}

func (i *image) Allocated(_ context.Context, offset, _ int64) (ranges []Range, _ error) {
	for page := range i.pages[offset/object.RegionSize] {
		ranges = append(ranges, Range{Offset: page * pageSize, Length: pageSize})
	}
	return ranges, nil
}

func (i *image) ChangedSince(_ context.Context, id uint64, offset, _ int64) ([]Range, bool, error) {
	other, known := i.model.snapshots.Load(id)
	if !known {
		return nil, false, nil
	}
	return differences(i.pages, other.(*image).pages, offset), true, nil
}

// Reach ends its stretches inside of groups.
func (i *image) Reach(_ context.Context, offset int64) (int64, error) {
	return min(offset+3*object.RegionSize+offset/2/object.RegionSize*object.RegionSize, i.Capacity), nil
}

func (i *image) dataPages() (count int64) {
	for _, pages := range i.pages {
		for _, version := range pages {
			if version > 0 {
				count++
			}
		}
	}
	return count
}

// A comparison takes a restore. Wrong bytes are recorded, so that they cannot pass for a clean failure.
type comparison struct {
	want       *image
	pages, end int64
	wrong      error
}

func (c *comparison) put(p []byte, offset int64) error {
	if offset < c.end {
		c.wrong = fmt.Errorf("offset %d comes after %d", offset, c.end)
	}
	c.end = offset + int64(len(p))
	want := make([]byte, pageSize)
	for page := offset / pageSize; len(p) > 0; page, p = page+1, p[pageSize:] {
		if generate(want, page, c.want.pages.of(page)); !bytes.Equal(p[:pageSize], want) || c.want.pages.of(page) <= 0 {
			c.wrong = fmt.Errorf("page %d is wrong", page)
		}
		c.pages++
	}
	return nil
}
