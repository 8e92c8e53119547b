package volume

import (
	"bytes"
	"context"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
)

func (b *buffer) write(ctx context.Context, p []byte, offset int64) error {
	return byPages(offset, int64(len(p)),
		func(from, to int64) error { return b.patch(ctx, from, p[from-offset:to-offset]) },
		func(from, to int64) error { return b.writePages(ctx, from/pageSize, p[from-offset:to-offset]) })
}

func (b *buffer) trim(ctx context.Context, offset, length int64) error {
	return byPages(offset, length,
		func(from, to int64) error { return b.patch(ctx, from, zeroPage[:to-from]) },
		func(from, to int64) error { return b.trimPages(ctx, from/pageSize, (to-from)/pageSize) })
}

// byPages splits a range into whole pages, and the parts of a page at either end.
func byPages(offset, length int64, partial, whole func(from, to int64) error) error {
	for end := offset + length; offset < end; {
		next, do := end/pageSize*pageSize, whole
		if offset%pageSize != 0 || next == offset {
			next, do = min(end, (offset/pageSize+1)*pageSize), partial
		}
		if err := do(offset, next); err != nil {
			return err
		}
		offset = next
	}
	return nil
}

func (b *buffer) awaitPages(ctx context.Context, pages int) error {
	return b.awaitAllowed(ctx, func(l *ledger.Ledger) ledger.Verdict { return l.AllowWrite(int64(pages)) })
}

func (b *buffer) writePages(ctx context.Context, page int64, data []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(data) > 0 {
		if err := b.awaitPages(ctx, len(data)/pageSize); err != nil {
			return err
		}
		taken := b.take(page, data)
		page, data = page+int64(taken/pageSize), data[taken:]
	}
	return nil
}

// take needs mu held.
func (b *buffer) take(page int64, data []byte) (taken int) {
	if b.open.payload == nil {
		b.open.payload = make([]byte, 0, b.log.stripes.PayloadSize())
	}
	taken = b.open.write(page, data)
	b.written.Add(int64(taken))
	b.noteChange()
	return taken
}

func (b *buffer) trimPages(ctx context.Context, page, count int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for end := page + count; page < end; page += count {
		err := b.awaitAllowed(ctx, func(l *ledger.Ledger) ledger.Verdict {
			count = min(end-page, l.TrimPages())
			return l.AllowTrim(count)
		})
		if err != nil {
			return err
		}
		b.open.trim(page, count)
		b.noteChange()
	}
	return nil
}

// patch changes part of a page. It reads the rest without a lock, and reads again if the page changed meanwhile.
func (b *buffer) patch(ctx context.Context, offset int64, data []byte) error {
	var (
		page     = offset / pageSize
		contents = make([]byte, pageSize)
		fetched  catalog.Place
	)
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		if err := b.awaitPages(ctx, 1); err != nil {
			return err
		}
		place, isHole := b.log.catalog.PlaceOf(page)
		if buffered := b.buffered(page); buffered != nil {
			copy(contents, buffered)
		} else if isHole {
			clear(contents)
		} else if isLost := place == (catalog.Place{}); isLost || place != fetched {
			b.mu.Unlock()
			err := b.reader.readAll(ctx, contents, page*pageSize)
			b.mu.Lock()
			if err != nil {
				return err
			}
			fetched = place
			continue
		}
		copy(contents[offset%pageSize:], data)
		if bytes.Equal(contents, zeroPage) {
			b.open.trim(page, 1)
			b.noteChange()
		} else {
			b.take(page, contents)
		}
		return nil
	}
}
