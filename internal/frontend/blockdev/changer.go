package blockdev

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// maxUnstored has a changer flush a device that is in no hurry, as when the same pages are written again and again.
	maxUnstored = 64 << 20
	// stallTime is when trims stop queueing behind a change.
	stallTime = time.Second
)

// A changer gives the journal's records to the device, one at a time and in order. The device then holds some prefix of them
// after any crash, so giving it all that are left once more leads to the same bytes.
type changer struct {
	*service
	journal *journal
	// acknowledged is how far the last server had come. replayed is closed when this one is there.
	acknowledged position
	replayed     chan struct{}

	applying sync.Mutex
	// next is the first record that is not answered.
	next    atomic.Uint64
	applied chan struct{}
}

func startChanger(s *service, journal *journal) *changer {
	c := &changer{service: s, journal: journal, acknowledged: s.header.applied.Load(), replayed: make(chan struct{}), applied: make(chan struct{}, 1)}
	if c.next.Store(s.header.tail.Load()); c.next.Load() >= c.acknowledged {
		close(c.replayed)
	}
	c.applying.Lock()
	go c.applyAll()
	go c.releaseStored()
	return c
}

// applyAll needs applying held, and releases it.
func (c *changer) applyAll() {
	for {
		for c.next.Load() < c.header.head.Load() {
			c.applyNext()
		}
		c.applying.Unlock()
		if c.next.Load() == c.header.head.Load() || !c.applying.TryLock() {
			return
		}
	}
}

func (c *changer) applyNext() {
	from := c.next.Load()
	record := c.journal.record(from)
	to, replaying := after(from, record.length()), from < c.acknowledged
	var (
		size int
		out  []byte
	)
	if record.header().Opcode == opWrite {
		data, _ := record.written()
		size, out = len(data), bytesOf(&fuse.WriteOut{Size: uint32(len(data))})
	}
	if !replaying {
		c.throttle.wait(c.ctx, size)
	}
	err := c.apply(record)
	switch {
	case err != nil && replaying:
		c.fail(fmt.Errorf("a write that was acknowledged cannot be stored: %w", err))
	case err != nil:
		record.header().Opcode = opNone
	case record.header().Opcode == opNone:
		err = errFailedBefore
	}
	if !replaying {
		c.header.applied.Store(to)
	}
	c.answer(record, c.errno("write", err), out)
	// Only now may the record go, or a kill could leave the kernel waiting for ever.
	if c.next.Store(to); to == c.acknowledged {
		close(c.replayed)
	}
	if c.ctx.Err() != nil {
		c.discard(to)
	}
	select {
	case c.applied <- struct{}{}:
	default:
	}
}

var errFailedBefore = errors.New("the last server could not make this change")

func (c *changer) apply(record request) error {
	defer c.watchdog.begin(changerLane).end()
	if err := c.await(c.started); err != nil {
		return err
	}
	if c.next.Load()-c.header.tail.Load() > maxUnstored {
		if err := c.flush(); err != nil {
			return err
		}
	}
	switch record.header().Opcode {
	case opWrite:
		data, offset := record.written()
		return c.device.Write(c.ctx, data, offset)
	case opFallocate:
		offset, length := record.trimmed()
		return c.device.Trim(c.ctx, offset, length)
	}
	return nil
}

// discard keeps the journal of a disk that has failed from filling up. One that was released may still need it.
func (c *changer) discard(below position) {
	if c.header.failure() != nil {
		c.journal.release(below)
	}
}

func (c *changer) stalled() bool { return c.watchdog.waited(changerLane) >= stallTime }

// flush releases the records before the kernel hears of it. A replay that was cut short could otherwise put an old
// write over a flushed one.
func (c *changer) flush() error {
	below := c.next.Load()
	if err := c.device.Flush(c.ctx); err != nil {
		return err
	}
	c.journal.release(below)
	return nil
}

// trimAside does without the journal, and so has to be stored before it is acknowledged.
func (c *changer) trimAside(offset, length int64) error {
	if err := c.device.Trim(c.ctx, offset, length); err != nil {
		return err
	}
	return c.flush()
}

func (c *changer) releaseStored() {
	for c.await(c.applied) == nil {
		if below := c.next.Load(); c.device.AwaitStored(c.ctx) == nil {
			c.journal.release(below)
		}
	}
}
