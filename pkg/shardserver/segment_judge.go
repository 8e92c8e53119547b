package shardserver

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
)

// A judgement is what a segment's file shows by itself.
type judgement struct {
	Holding
	// mark is as it was read. It is zero if it is bad.
	mark Holding
	// torn means that what follows the holding is left over from a write that was cut off.
	torn bool
}

// judge works out what a file of the given size holds. The file must have been opened uncached, since what a failed
// sync dropped still reads back from the cache. Its error is that of a sync, and the judgement stands.
func (f *segmentFile) judge(size int64) (judgement, error) {
	mark, marked := f.readMark()
	end := size - markSize
	switch {
	case !marked:
		// A mark that is torn was being written over synced records, so all of them count.
		length := f.walk(end)
		return judgement{Holding: Holding{f.id, length, length == 0 || length < end}}, nil
	case end < mark.Length:
		return judgement{Holding: Holding{f.id, f.walk(end), true}, mark: mark}, nil
	case end == mark.Length:
		return judgement{Holding: mark, mark: mark}, nil
	}

	// Records beyond the mark were acknowledged if the mark has rolled back, and not if the shard stopped before it.
	// Keeping the whole ones is safe either way: an offset only ever has one record, and the file is then as a
	// crash just after the mark would have left it.
	found := judgement{Holding: mark, mark: mark}
	if err := syncFile(f); err != nil {
		found.Uncertain = true
		return found, err
	}
	for found.Length < end {
		next, err := f.checkRecord(found.Length)
		if err != nil {
			found.Uncertain = found.Uncertain || readFailed(err)
			found.torn = !found.Uncertain
			break
		}
		found.Length = next
	}
	return found, nil
}

// walk follows the headers from the start, and returns where the last record ends that lies within end.
func (f *segmentFile) walk(end int64) (length int64) {
	for length < end {
		stripe, _, err := f.readHeader(length)
		if err != nil {
			break
		}
		next := stripe.Layout().End(f.shard.Code.subSymbols())
		if next > end {
			break
		}
		length = next
	}
	return length
}

// checkRecord returns where the record at offset ends, if it is whole.
func (f *segmentFile) checkRecord(offset int64) (int64, error) {
	stripe, _, err := f.readHeader(offset)
	if err != nil {
		return 0, err
	}
	block := make([]byte, stripe.SubSymbolSize*f.shard.Code.subSymbols())
	if err := f.readBlock(stripe.Layout(), 0, block); err != nil {
		return 0, err
	}
	if Checksum(block) != stripe.Checksums[f.shard.Index] {
		return 0, ErrDamaged
	}
	return stripe.Layout().End(f.shard.Code.subSymbols()), nil
}

// readFailed tells a read that the system refused from one that gave wrong bytes, or too few.
func readFailed(err error) bool {
	_, fromKernel := errors.AsType[syscall.Errno](err)
	_, fromFile := errors.AsType[*fs.PathError](err)
	return (fromKernel || fromFile) && !errors.Is(err, io.EOF)
}
