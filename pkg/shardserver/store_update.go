package shardserver

import (
	"errors"
	"fmt"
	"io"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// This file changes a segment's file: in place if that works, and else in a new one.

// A span is the offsets [from, to) of a segment.
type span struct{ from, to int64 }

var markSpan = span{markOffset, 0}

// An edit is a change to a segment's file.
type edit struct {
	// apply makes the change and syncs it. If it fails it may be called again, on a copy.
	apply func(*segmentFile) error
	// suspect is what it overwrites that may lie on a bad sector.
	suspect []span
	// growth is the room that it takes.
	growth int64
}

// update edits a locked segment. Whatever is wrong with one file, the disk has failed only if a sync does,
// or if a new file cannot be written either.
func (s *Store) update(shard Identity, seg *segment, e edit) error {
	err := seg.trouble
	if err == nil {
		err = s.probe(seg.name, e.suspect)
	}
	if err == nil {
		var file *segmentFile
		if file, err = openSegment(s.dir.Update, seg.name, shard, seg.Segment); err == nil {
			err = e.apply(file)
			file.release()
		}
	}
	if blamesFile(err) {
		err = s.relocate(shard, seg, e, err)
	}
	if size, err := s.dir.Size(seg.name); err == nil {
		s.held.set(seg, func(f *fileState) { f.size = size })
	}
	if errors.Is(err, ErrDiskFull) || errors.Is(err, ErrDamaged) {
		return err
	}
	return s.noteWrite(err, e.growth)
}

// probe reads from the disk what is about to be overwritten. A write to a bad sector may fail only in its sync,
// which would be the end of the whole disk.
func (s *Store) probe(name string, spans []span) error {
	if len(spans) == 0 {
		return nil
	}
	file, err := s.dir.OpenUncached(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	buf := bufpool.Get(scratchSize)
	defer bufpool.Put(buf)
	for _, span := range spans {
		for at := span.from; at < span.to; at += scratchSize {
			if _, err := file.ReadAt(buf[:min(scratchSize, span.to-at)], markSize+at); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// relocate makes the edit in a copy of all that can be read. The rest becomes zeroes, which fail their checksums
// and can be rewritten block by block.
func (s *Store) relocate(shard Identity, seg *segment, e edit, cause error) error {
	var (
		old  vfs.File
		size int64
	)
	if seg.trouble == nil {
		var err error
		if size, err = s.dir.Size(seg.name); err == nil {
			old, err = s.dir.Open(seg.name)
		}
		if err != nil {
			return errors.Join(fmt.Errorf("%w: segment %v: %w", ErrDamaged, seg.Segment, err), s.check(shard, seg))
		}
		defer func() { _ = old.Close() }()
	}
	// The copy must not take the last room from the volume's writes, only to fail.
	if free, err := s.dir.Free(); err == nil && size > 0 && free < size+e.growth {
		return fmt.Errorf("%w: mending segment %v takes a copy of %d bytes", ErrDiskFull, seg.Segment, size)
	}
	s.log.Info("Moving a segment to a new file", "segment", seg.Segment.String(), "cause", cause.Error())
	name, err := replaceFile(s.dir, segmentName(seg.Segment), func(fresh vfs.File) error {
		if err := copyReadable(fresh, old, size); err != nil {
			return err
		}
		file := newSegmentFile(fresh, shard, seg.Segment)
		if err := file.write(encodeMark(file.place, seg.Holding), markOffset); err != nil {
			return err
		}
		return e.apply(file)
	})
	if name != "" {
		s.held.set(seg, func(f *fileState) { f.name, f.trouble = name, nil })
		seg.verified = 0
	}
	return err
}

// copyReadable reads through the cache, which may still have what the disk has lost.
func copyReadable(to, from vfs.File, size int64) error {
	buf := bufpool.Get(scratchSize)
	defer bufpool.Put(buf)
	for at := int64(0); at < size; at += scratchSize {
		chunk := buf[:min(scratchSize, size-at)]
		if _, err := from.ReadAt(chunk, at); err != nil {
			for start := 0; start < len(chunk); start += vfs.PageSize {
				page := chunk[start:min(start+vfs.PageSize, len(chunk))]
				got, err := from.ReadAt(page, at+int64(start))
				if exhausted(err) {
					return err
				}
				clear(page[got:])
			}
		}
		if _, err := to.WriteAt(chunk, at); err != nil {
			return err
		}
	}
	return nil
}

// noteVerified deletes a file that was set aside, once all that it could hold is known to be intact in the new one.
func (s *Store) noteVerified(id SegmentID, intact span) {
	s.life.RLock()
	defer s.life.RUnlock()
	seg := s.held.lock(id)
	defer s.held.unlock(seg)
	if intact.from > seg.verified {
		return
	}
	if seg.verified = intact.to; seg.verified < seg.Length {
		return
	}
	aside := segmentName(id) + asideSuffix
	if size, err := s.dir.Size(aside); err == nil && size <= markSize+seg.verified {
		_ = s.dir.Remove(aside)
	}
}
