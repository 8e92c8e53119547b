package shardserver

import (
	"slices"
	"sync"
)

// A fileState is what the shard knows of a segment's file.
type fileState struct {
	Holding
	// name is empty until the segment has a file, and once it is collected.
	name string
	// size is the file's when it was last looked at.
	size int64
	// reached is the greatest length that this process has reported.
	reached int64
	// trouble is why the file cannot be opened, if it cannot.
	trouble error
}

// explains reports whether a file of this size leaves the state as it is. A failed write may leave bytes beyond
// the length, but where that is uncertain they may be a file that someone has put back.
func (f fileState) explains(size int64) bool {
	if f.Uncertain {
		return f.trouble == nil && size == f.size
	}
	return size >= markSize+f.Length
}

type segment struct {
	// changing is held while the file is written, judged or removed. It is taken before Store.fence.
	changing  sync.Mutex
	fileState      // changed by holdings.set with changing held, so either lock allows a look
	forgotten bool // guarded by changing
	// verified is how far from the start Verify has found no fault. It is guarded by changing.
	verified int64
}

// holdings is the table of a shard's segments. It does no I/O.
type holdings struct {
	mu       sync.Mutex
	segments map[SegmentID]*segment
	used     int64 // the sum of the lengths
}

// lock returns the segment with changing held. It has no name if the shard knows nothing of it.
func (h *holdings) lock(id SegmentID) *segment {
	for {
		h.mu.Lock()
		seg := h.segments[id]
		if seg == nil {
			seg = &segment{fileState: fileState{Holding: Holding{Segment: id}}}
			h.segments[id] = seg
		}
		h.mu.Unlock()
		seg.changing.Lock()
		if !seg.forgotten {
			return seg
		}
		seg.changing.Unlock()
	}
}

func (h *holdings) unlock(seg *segment) {
	if seg.name == "" {
		seg.forgotten = true
		h.mu.Lock()
		delete(h.segments, seg.Segment)
		h.mu.Unlock()
	}
	seg.changing.Unlock()
}

// set changes a segment that is locked.
func (h *holdings) set(seg *segment, change func(*fileState)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.used -= seg.Length
	change(&seg.fileState)
	h.used += seg.Length
	seg.reached = max(seg.reached, seg.Length)
}

func (h *holdings) get(id SegmentID) fileState {
	h.mu.Lock()
	defer h.mu.Unlock()
	if seg := h.segments[id]; seg != nil {
		return seg.fileState
	}
	return fileState{}
}

func (h *holdings) usedBytes() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.used
}

// snapshot returns the segments that have or had a file, in no order.
func (h *holdings) snapshot() []fileState {
	h.mu.Lock()
	defer h.mu.Unlock()
	files := make([]fileState, 0, len(h.segments))
	for _, seg := range h.segments {
		if seg.name != "" {
			files = append(files, seg.fileState)
		}
	}
	return files
}

// list is snapshot in ascending order.
func (h *holdings) list() []fileState { return sortFiles(h.snapshot()) }

func sortFiles(files []fileState) []fileState {
	slices.SortFunc(files, func(a, b fileState) int { return a.Segment.Compare(b.Segment) })
	return files
}
