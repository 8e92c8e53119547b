package backup

import (
	"bytes"
	"context"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
)

// A Range is some bytes of a volume.
type Range = catalog.Range

// A Disk is a volume or a snapshot, as far as it is read. It is safe for concurrent use.
type Disk interface {
	Read(ctx context.Context, p []byte, offset int64) error
	// Allocated returns ranges that cover everything in the given one that is not a hole.
	Allocated(ctx context.Context, offset, length int64) ([]Range, error)
}

// regionRange is short for the last region of a volume.
func regionRange(region int, capacity int64) (offset, length int64) {
	offset = int64(region) * object.RegionSize
	return offset, min(object.RegionSize, capacity-offset)
}

// pagesIn returns the pages of a region that the ranges touch.
func pagesIn(ranges []Range, offset, length int64) (pages object.PageSet) {
	for _, r := range ranges {
		end := min(r.Offset+r.Length-offset, length)
		for page := max(0, r.Offset-offset) / object.PageSize; page*object.PageSize < end; page++ {
			pages.Add(int(page))
		}
	}
	return pages
}

func allocatedPages(ctx context.Context, disk Disk, region int, capacity int64) (object.PageSet, error) {
	offset, length := regionRange(region, capacity)
	ranges, err := disk.Allocated(ctx, offset, length)
	return pagesIn(ranges, offset, length), err
}

var zeroPage [object.PageSize]byte

// windowPages is how much of a disk one task holds at a time.
const windowPages = 256

// readPages visits the wanted pages of a region, in order. One of zeroes has no Data and no Digest.
func readPages(ctx context.Context, disk Disk, region int, wanted, allocated object.PageSet, visit func(object.Page)) error {
	window := bufpool.Get(windowPages * object.PageSize)
	for first := 0; first < object.RegionPages; first += windowPages {
		spans := spansOf(&wanted, &allocated, first)
		if len(spans) == 0 {
			continue
		}
		start := int64(region)*object.RegionSize + int64(first)*object.PageSize
		err := forEach(ctx, spans, func(ctx context.Context, _ int, s Range) error {
			return disk.Read(ctx, window[s.Offset:][:s.Length], start+s.Offset)
		})
		if err != nil {
			return err
		}
		for i := range windowPages {
			if wanted.Has(first + i) {
				visit(pageOf(first+i, window[i*object.PageSize:][:object.PageSize]))
			}
		}
	}
	bufpool.Put(window)
	return nil
}

// spansOf returns what to read of the window that starts at a page. A span goes on across holes, which cost nothing to read.
func spansOf(wanted, allocated *object.PageSet, first int) (spans []Range) {
	open := false
	for i := range windowPages {
		switch offset := int64(i) * object.PageSize; {
		case !wanted.Has(first + i):
			open = open && !allocated.Has(first+i)
		case open:
			last := &spans[len(spans)-1]
			last.Length = offset + object.PageSize - last.Offset
		default:
			spans, open = append(spans, Range{Offset: offset, Length: object.PageSize}), true
		}
	}
	return spans
}

func pageOf(number int, data []byte) object.Page {
	if bytes.Equal(data, zeroPage[:]) {
		return object.Page{Number: number}
	}
	return object.Page{Number: number, Digest: object.DigestOf(data), Data: data}
}
