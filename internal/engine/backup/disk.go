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
	Allocated(offset, length int64) ([]Range, error)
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

func allocatedPages(disk Disk, region int, capacity int64) (object.PageSet, error) {
	offset, length := regionRange(region, capacity)
	ranges, err := disk.Allocated(offset, length)
	return pagesIn(ranges, offset, length), err
}

var zeroPage [object.PageSize]byte

// readPages visits some pages of a region. One of zeroes has no Data and no Digest.
func readPages(ctx context.Context, disk Disk, region int, pages object.PageSet, visit func(object.Page)) error {
	const pagesAtOnce = 512
	buffer := bufpool.Get(min(pagesAtOnce, pages.Count()) * object.PageSize)
	for first, count := range pages.Runs(pagesAtOnce) {
		offset := int64(region)*object.RegionSize + int64(first)*object.PageSize
		if err := disk.Read(ctx, buffer[:count*object.PageSize], offset); err != nil {
			return err
		}
		for i := range count {
			page := object.Page{Number: first + i}
			if data := buffer[i*object.PageSize:][:object.PageSize]; !bytes.Equal(data, zeroPage[:]) {
				page.Data, page.Digest = data, object.DigestOf(data)
			}
			visit(page)
		}
	}
	bufpool.Put(buffer)
	return nil
}
