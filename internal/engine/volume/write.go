package volume

import (
	"bytes"
	"context"
	"time"
)

// writeBackDelay is how long an unflushed write stays only in memory.
const writeBackDelay = time.Second

// Write writes p at an offset. It is durable after the next Flush. It waits while the buffers are full.
func (v *Volume) Write(ctx context.Context, p []byte, offset int64) error {
	return v.change(offset, int64(len(p)),
		func(from, to int64) error { return v.patch(ctx, from, p[from-offset:to-offset]) },
		func(from, to int64) error { return v.writePages(ctx, from/pageSize, p[from-offset:to-offset]) })
}

// Trim makes a range read as zeroes, exactly to the byte, and frees its whole pages. It is durable after the next Flush.
func (v *Volume) Trim(ctx context.Context, offset, length int64) error {
	return v.change(offset, length,
		func(from, to int64) error { return v.patch(ctx, from, zeroPage[:to-from]) },
		func(from, to int64) error { return v.trimPages(ctx, from/pageSize, (to-from)/pageSize) })
}

// change splits a range into whole pages, and the parts of a page at either end.
func (v *Volume) change(offset, length int64, partial, whole func(from, to int64) error) error {
	if v.options.ReadOnly {
		return ErrReadOnly
	}
	if err := v.checkRange(offset, length); err != nil {
		return err
	}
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

func (v *Volume) writePages(ctx context.Context, page int64, data []byte) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	for len(data) > 0 {
		if err := v.admit(ctx, v.writeFloor); err != nil {
			return err
		}
		taken := v.buffer(page, data)
		page, data = page+int64(taken/pageSize), data[taken:]
	}
	return nil
}

func (v *Volume) trimPages(ctx context.Context, page, count int64) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.admit(ctx, v.trimFloor); err != nil {
		return err
	}
	v.open.trim(page, count)
	v.noteChange()
	return nil
}

// patch changes part of a page. It reads the rest without a lock, and reads again if the page changed meanwhile.
func (v *Volume) patch(ctx context.Context, offset int64, data []byte) error {
	type origin struct {
		segment *segment
		at      location
	}
	var (
		page     = offset / pageSize
		contents = make([]byte, pageSize)
		fetched  origin
	)
	v.mu.Lock()
	defer v.mu.Unlock()
	for {
		if err := v.admit(ctx, v.writeFloor); err != nil {
			return err
		}
		at := v.catalog.pages.get(page)
		current := origin{v.catalog.slots[at.slot()], at}
		if buffered := v.buffered(page); buffered != nil {
			copy(contents, buffered)
		} else if at == hole {
			clear(contents)
		} else if current != fetched || at == lost {
			v.mu.Unlock()
			err := v.Read(ctx, contents, page*pageSize)
			v.mu.Lock()
			if err != nil {
				return err
			}
			fetched = current
			continue
		}
		copy(contents[offset%pageSize:], data)
		if bytes.Equal(contents, zeroPage) {
			v.open.trim(page, 1)
			v.noteChange()
		} else {
			v.buffer(page, contents)
		}
		return nil
	}
}

// admit waits until the open batch can take more, with room on the shards above the floor.
func (v *Volume) admit(ctx context.Context, floor func() int64) error {
	for timed := false; ; {
		if err := v.writable(); err != nil {
			return err
		}
		cramped := v.room() < floor()
		if !cramped && !v.open.full(v.sizing) && !v.checkpointOverdue() {
			return nil
		}
		if cramped && !timed && v.options.Patience > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeoutCause(ctx, v.options.Patience, ErrNoSpace)
			defer cancel()
			timed = true
		}
		if cramped {
			v.cleaner.ring()
		}
		if err := v.await(ctx); err != nil {
			return err
		}
	}
}

func (v *Volume) buffer(page int64, data []byte) (taken int) {
	taken = v.open.write(v.sizing, page, data)
	v.written += int64(taken)
	v.noteChange()
	return taken
}

func (v *Volume) noteChange() {
	v.lastWrite = time.Now()
	if v.open.full(v.sizing) {
		// A full batch takes no more changes, so it can be encoded while the one before it is being stored.
		d := v.draftData(v.open.ops, v.open.payload)
		v.open.draft = d
		go func() { _ = d.encode() }()
		v.flusher.ring()
	}
}

// Flush returns once every write and trim that finished before it is durable.
// Even with nothing to store it asks the shards, so a superseded writer never sees it succeed.
func (v *Volume) Flush(ctx context.Context) error {
	if v.options.ReadOnly {
		return v.Err()
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.writable(); err != nil {
		return err
	}
	return v.flushLocked(ctx)
}

func (v *Volume) flushLocked(ctx context.Context) error {
	wanted := v.sealed + 1
	v.open.flushed = true
	v.flusher.ring()
	for v.stored < wanted {
		if err := v.await(ctx); err != nil && v.stored < wanted {
			return err
		}
	}
	return nil
}

// storeBatches runs until the volume ends. Whatever arrives while one batch is stored shares the next stripe.
func (v *Volume) storeBatches() {
	ticker := time.NewTicker(writeBackDelay)
	defer ticker.Stop()
	for {
		aged := false
		select {
		case <-v.flusher:
		case <-ticker.C:
			aged = true
		case <-v.Done():
			return
		}
		if !v.seal(aged) {
			continue
		}
		if v.inTurn(func() error { return v.append(v.sending.draft) }) != nil {
			return
		}
		ticker.Reset(writeBackDelay)

		v.mu.Lock()
		v.sending.reset()
		v.stored++
		v.changed.broadcast()
		if v.pressed() || v.checkpointDue() {
			v.cleaner.ring()
		}
		v.mu.Unlock()
	}
}

// seal makes the open batch the one being sent, if it is time to.
func (v *Volume) seal(aged bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.open.flushed && !v.open.full(v.sizing) && (!aged || len(v.open.ops) == 0) {
		return false
	}
	if v.open.draft == nil {
		v.open.draft = v.draftData(v.open.ops, v.open.payload)
	}
	v.open, v.sending = v.sending, v.open
	v.sealed++
	v.changed.broadcast()
	return true
}
