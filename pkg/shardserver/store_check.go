package shardserver

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
)

// This file keeps what the shard says that it holds in step with its directory.

// loadWorkers keeps a disk's queue full while the marks are read, which is most of a start.
const loadWorkers = 16

// loadSegments syncs no file whose mark is at its end. A killed process may have left that mark unsynced, but its
// records were synced before it, and judge finds them again without it.
func (s *Store) loadSegments(shard Identity, names []string) error {
	files := map[SegmentID]string{}
	for _, name := range names {
		stem, temporary := strings.CutSuffix(name, temporarySuffix)
		stem, spare := strings.CutSuffix(stem, spareSuffix)
		stem, _ = strings.CutSuffix(stem, asideSuffix)
		switch id, ok := parseSegmentName(stem); {
		case !ok:
		case temporary:
			_ = s.dir.Remove(name)
		case spare:
			files[id] = name
		case files[id] == "":
			files[id] = stem
		}
	}
	ids := slices.SortedFunc(maps.Keys(files), SegmentID.Compare)
	states := make([]fileState, len(ids))
	var workers sync.WaitGroup
	for first := range loadWorkers {
		workers.Go(func() {
			for i := first; i < len(ids); i += loadWorkers {
				states[i] = s.glance(shard, ids[i], files[ids[i]])
			}
		})
	}
	workers.Wait()

	for _, state := range states {
		seg := s.held.lock(state.Segment)
		s.held.set(seg, func(f *fileState) { *f = state })
		if seg.name != segmentName(seg.Segment) && s.failed() == nil {
			name, err := promoteSpare(s.dir, segmentName(seg.Segment))
			s.held.set(seg, func(f *fileState) { f.name = name })
			_ = s.noteWrite(err, 0)
		}
		var err error
		if seg.trouble != nil {
			err = s.check(shard, seg)
		}
		if s.held.unlock(seg); err != nil {
			return err
		}
	}
	s.syncNames()
	return nil
}

var errNotJudged = errors.New("the file has not been judged")

// glance believes a file that ends at its mark, and leaves any other to check.
func (s *Store) glance(shard Identity, id SegmentID, name string) fileState {
	doubtful := fileState{Holding: Holding{Segment: id, Uncertain: true}, name: name, trouble: errNotJudged}
	size, err := s.dir.Size(name)
	if err != nil {
		return doubtful
	}
	file, err := openSegment(s.dir.Open, name, shard, id)
	if err != nil {
		return doubtful
	}
	defer file.release()
	if mark, ok := file.readMark(); ok && size == markSize+mark.Length {
		return fileState{Holding: mark, name: name, size: size}
	}
	return doubtful
}

// audit looks for the superblock and for each segment's file. It reads only files whose size is not as expected.
func (s *Store) audit() error {
	s.life.RLock()
	defer s.life.RUnlock()
	super := s.superblock()
	if super == nil {
		return nil
	}
	s.restoreSuperblock()
	for _, known := range s.held.list() {
		// A bad inode can take seconds to fail each time, so only a repair or a scrub tries it again.
		if known.trouble != nil && !errors.Is(known.trouble, fs.ErrPermission) && !errors.Is(known.trouble, fs.ErrNotExist) {
			continue
		}
		if size, err := s.dir.Size(known.name); err == nil && known.explains(size) {
			continue
		}
		seg := s.held.lock(known.Segment)
		err := s.check(super.Identity, seg)
		if s.held.unlock(seg); err != nil {
			return err
		}
	}
	s.syncNames()
	return nil
}

// recheck is for a request that found a file not to be as the shard thought.
func (s *Store) recheck(shard Identity, id SegmentID) error {
	s.life.RLock()
	defer s.life.RUnlock()
	seg, err := s.lockChecked(shard, id)
	if err == nil {
		s.held.unlock(seg)
	}
	return err
}

// lockChecked locks a segment whose state it has compared with the file.
func (s *Store) lockChecked(shard Identity, id SegmentID) (*segment, error) {
	seg := s.held.lock(id)
	if err := s.check(shard, seg); err != nil {
		s.held.unlock(seg)
		return nil, err
	}
	s.syncNames()
	return seg, nil
}

// check brings a locked segment's state in line with its file. It fails only if the process lacks the means to look.
func (s *Store) check(shard Identity, seg *segment) error {
	if seg.name == "" {
		return nil
	}
	size, err := s.dir.Size(seg.name)
	if err == nil && !seg.explains(size) {
		err = s.reload(shard, seg, size)
	}
	if err == nil || exhausted(err) {
		return err
	}
	if seg.trouble == nil || errors.Is(seg.trouble, errNotJudged) {
		_ = s.noteDamage(fmt.Errorf("%w: segment %v needs a repair: %w", ErrDamaged, seg.Segment, err))
	}
	// An empty file in place of one that vanished is uncertain to every release, and outlives this process.
	if errors.Is(err, fs.ErrNotExist) && s.dir.Touch(seg.name) == nil {
		s.touched.Store(true)
		err = nil
	}
	s.held.set(seg, func(f *fileState) { f.Length, f.Uncertain, f.size, f.trouble = 0, true, 0, err })
	return nil
}

// syncNames makes the empty files of check durable: all at once, since a whole directory may have been emptied.
func (s *Store) syncNames() {
	if s.touched.Swap(false) {
		_ = s.noteWrite(syncFile(s.dir), 0)
	}
}

// reload takes a segment's state from its file, and has the mark say the same. Its error is from opening the file.
func (s *Store) reload(shard Identity, seg *segment, size int64) error {
	file, err := openSegment(s.dir.OpenUncached, seg.name, shard, seg.Segment)
	if err != nil {
		return err
	}
	found, err := file.judge(size)
	file.release()
	_ = s.noteWrite(err, 0)

	// A bad mark over records that do not add up is as uncertain after a restart, and may only have failed to read.
	evident := found.Uncertain && found.mark == Holding{}
	if found.Length < seg.reached {
		found.Uncertain, found.torn = true, false
	}
	if found.Length < max(seg.Length, found.mark.Length) {
		_ = s.noteDamage(fmt.Errorf("%w: segment %v was cut short at %d, and needs a repair", ErrDamaged, seg.Segment, found.Length))
	}
	s.held.set(seg, func(f *fileState) { f.Holding, f.size, f.trouble = found.Holding, size, nil })
	if evident || found.mark == found.Holding && !found.torn || s.failed() != nil {
		return nil
	}
	// If this fails the shard says so in its State, and judges the file again at its next start.
	_ = s.update(shard, seg, edit{apply: func(file *segmentFile) error {
		if found.torn {
			if err := file.Truncate(markSize + found.Length); err != nil {
				return err
			}
		}
		return file.writeMark(found.Holding)
	}})
	return nil
}
