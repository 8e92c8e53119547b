package shardserver

import (
	"bytes"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// This file checks what is on the disk, whatever the kernel's cache has.

func (s *Store) verify(target caller, id SegmentID, records []*shardpb.Header) (failed failures, err error) {
	if len(records) == 0 {
		return nil, s.mendSuperblock(target)
	}
	reader, err := s.newReader(target)
	if err != nil {
		return nil, err
	}
	defer reader.close()
	stripes, total := make([]Stripe, len(records)), 0
	for i, record := range records {
		if stripes[i], err = decodeHeader(reader.shard, id, record.GetOffset(), record.GetStored()); err != nil {
			return nil, fmt.Errorf("%w: the header for offset %d does not match its checksum", ErrInvalid, record.GetOffset())
		}
		if total += stripes[i].SubSymbolSize * reader.shard.Code.subSymbols(); total > maxVerifyBytes {
			return nil, fmt.Errorf("%w: more than %d bytes to verify", ErrInvalid, maxVerifyBytes)
		}
	}
	held, err := s.mendMark(reader.shard, id)
	if err != nil {
		return nil, err
	}
	subSymbols := reader.shard.Code.subSymbols()
	checked := span{stripes[0].Offset, stripes[len(stripes)-1].Layout().End(subSymbols)}
	ahead := &readAhead{buf: bufpool.Get(readAheadSize), limit: markSize + checked.to}
	defer bufpool.Put(ahead.buf)
	reader.open = func(name string) (_ vfs.File, err error) {
		ahead.File, err = s.dir.OpenUncached(name)
		return ahead, err
	}

	var block []byte
	intact := span{checked.from, checked.from}
	for i, stripe := range stripes {
		size, end := stripe.SubSymbolSize*subSymbols, stripe.Layout().End(subSymbols)
		if size > len(block) {
			block = make([]byte, size)
		}
		if end > held.Length {
			failed.add(i, ErrMissing)
		} else if err := reader.verify(id, stripe, records[i].GetStored(), block[:size]); err != nil {
			failed.add(i, err)
		} else if stripe.Offset == intact.to {
			intact.to = end
		}
	}
	s.noteVerified(id, intact)
	return failed, nil
}

func (r *segmentReader) verify(id SegmentID, stripe Stripe, header, block []byte) error {
	end := stripe.Layout().End(r.shard.Code.subSymbols())
	if err := r.seek(id, end); err != nil {
		return err
	}
	stored := make([]byte, len(header))
	err := r.file.read(stored, stripe.Offset)
	if err == nil {
		err = r.file.readBlock(stripe.Layout(), 0, block)
	}
	if err == nil && (!bytes.Equal(stored, header) || Checksum(block) != stripe.Checksums[r.shard.Index]) {
		err = fmt.Errorf("%w: the record at %d in segment %v is not the writer's", ErrDamaged, stripe.Offset, id)
	}
	return r.explain(err, end)
}

// mendMark rewrites a segment's mark if it has rotted or rolled back, and returns what the shard holds.
func (s *Store) mendMark(shard Identity, id SegmentID) (Holding, error) {
	s.life.RLock()
	defer s.life.RUnlock()
	seg, err := s.lockChecked(shard, id)
	if err != nil {
		return Holding{}, err
	}
	defer s.held.unlock(seg)
	if seg.Length == 0 {
		return seg.Holding, nil
	}
	file, err := openSegment(s.dir.OpenUncached, seg.name, shard, id)
	if err != nil {
		return Holding{}, err
	}
	mark, _ := file.readMark()
	file.release()
	if mark != seg.Holding {
		_ = s.noteDamage(fmt.Errorf("%w: the mark of segment %v", ErrDamaged, id))
		// A shard that cannot mend its mark says why in its State, and its blocks are still worth checking.
		if s.failed() == nil {
			_ = s.update(shard, seg, edit{suspect: []span{markSpan}, apply: func(file *segmentFile) error { return file.writeMark(seg.Holding) }})
		}
	}
	return seg.Holding, nil
}

// readAheadSize makes one trip to the disk serve hundreds of small records.
const readAheadSize = 1 << 20

// A readAhead does for a file that is read uncached, and in order, what the cache would.
type readAhead struct {
	vfs.File
	buf   []byte
	limit int64 // how far it is worth reading
	// buf holds the file's bytes from start to end.
	start, end int64
	// exact is set once a read has failed: a bad sector must fail only the records that lie on it.
	exact bool
}

func (r *readAhead) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		if (at < r.start || at >= r.end) && at < r.limit && !r.exact {
			got, err := r.File.ReadAt(r.buf[:min(int64(len(r.buf)), r.limit-at)], at)
			r.start, r.end, r.exact = at, at+int64(got), err != nil
		}
		if at < r.start || at >= r.end {
			got, err := r.File.ReadAt(p[n:], at)
			return n + got, err
		}
		n += copy(p[n:], r.buf[at-r.start:r.end-r.start])
	}
	return n, nil
}
