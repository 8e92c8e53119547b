package shardserver

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// collect may have thousands of files to delete, so it holds the fence for one at a time. It returns nil only once all
// are gone. If its caller gives up first, the next call has only the rest to do.
func (s *Store) collect(ctx context.Context, target caller, epoch uint64, watermark SegmentID, keep map[SegmentID]bool) error {
	s.life.RLock()
	defer s.life.RUnlock()
	permitted := func() error {
		super, err := s.addressed(target)
		if err != nil {
			return err
		}
		return super.Promised.permitsEpoch(epoch)
	}
	if err := permitted(); err != nil {
		return err
	}
	var first error
	for _, file := range s.held.list() {
		if id := file.Segment; id.Compare(watermark) < 0 && !keep[id] {
			// A file that cannot be deleted does not hold up the rest.
			err := s.remove(id, permitted)
			if errors.Is(err, ErrFenced) || errors.Is(err, errUnknownFeature) || ctx.Err() != nil {
				return cmp.Or(err, ctx.Err())
			}
			first = cmp.Or(first, err)
		}
	}
	return first
}

// remove does not sync: a segment that comes back is whole, and is collected again.
func (s *Store) remove(id SegmentID, permitted func() error) error {
	seg := s.held.lock(id)
	defer s.held.unlock(seg)
	if seg.name == "" {
		return nil
	}
	// Freeing the blocks is what takes time. While the file is open that waits for the close, which is outside the fence.
	unreadable := seg.trouble
	if unreadable == nil {
		var file vfs.File
		if file, unreadable = s.dir.Open(seg.name); unreadable == nil {
			defer func() { _ = file.Close() }()
		}
	}
	s.fence.RLock()
	defer s.fence.RUnlock()
	if err := permitted(); err != nil {
		return err
	}
	_ = s.dir.Remove(segmentName(id) + asideSuffix)
	if seg.name != segmentName(id) {
		_ = s.dir.Remove(segmentName(id))
	}
	if err := s.dir.Remove(seg.name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		if unreadable == nil || exhausted(unreadable) {
			return err
		}
		// No later try would do better, and the volume's cleaner waits for this one.
		s.log.Error(err, "A segment that is garbage can be neither read nor deleted; check the file system", "file", seg.name)
	}
	s.held.set(seg, func(f *fileState) { *f = fileState{Holding: Holding{Segment: id}} })
	return nil
}
