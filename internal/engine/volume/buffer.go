package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
)

const (
	// writeBackDelay is how long an unflushed write stays only in memory.
	writeBackDelay = time.Second
	// idleLooks is how many times in a row there is nothing to send, before the batches give their memory back.
	idleLooks = 5
)

// A buffer holds the changes that are not in the log yet, and sends them there a batch at a time.
type buffer struct {
	*life
	log       *logWriter
	lease     *lease
	reader    reader
	uncertain bool
	sender    bell
	written   atomic.Int64 // by users, in whole pages

	mu sync.Mutex
	// open takes writes, and sending is on its way to the log. It is emptied only after the map has taken it in.
	open, sending  *batch
	sealed, stored uint64 // counts of batches
	closed         bool
}

func newBuffer(log *logWriter, lease *lease, uncertain bool) *buffer {
	pages := log.stripes.StripePages
	b := &buffer{life: log.life, log: log, lease: lease, uncertain: uncertain, sender: newBell(), open: newBatch(pages), sending: newBatch(pages)}
	b.reader = reader{life: b.life, source: b}
	return b
}

// awaitAllowed waits until the open batch can take a change, and the ledger agrees. It needs mu held.
func (b *buffer) awaitAllowed(ctx context.Context, ask func(*ledger.Ledger) ledger.Verdict) error {
	var waiting *wait
	defer func() { waiting.end() }()
	for space := b.log.space; ; {
		if err := b.writable(); err != nil {
			return err
		}
		changed := space.changed.next()
		var refusal error
		if !b.open.full() {
			if refusal = space.request(ask); refusal == nil {
				return nil
			}
		}
		waiting = b.options.Waits.resume(waiting, refusal)
		if err := b.awaitRoom(ctx, changed, waiting.since, refusal); err != nil {
			return err
		}
	}
}

// awaitRoom gives up on a refusal once the patience has passed with no progress by maintenance.
func (b *buffer) awaitRoom(ctx context.Context, changed <-chan struct{}, since time.Time, refusal error) error {
	if refusal == nil || b.options.Patience == 0 {
		return b.await(ctx, changed, nil)
	}
	left := b.options.Patience - min(time.Since(since), time.Since(b.log.space.progressedAt()))
	switch {
	case left > 0:
		return b.await(ctx, changed, time.After(left))
	case errors.Is(refusal, ErrNoSpace):
		return refusal
	}
	return fmt.Errorf("%w: waited %v, and %w", ErrNoSpace, b.options.Patience, refusal)
}

// await releases mu until something changes.
func (b *buffer) await(ctx context.Context, changed <-chan struct{}, timeout <-chan time.Time) error {
	b.mu.Unlock()
	defer b.mu.Lock()
	select {
	case <-changed:
	case <-timeout:
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-b.Done():
		return b.Err()
	}
	return nil
}

// writable needs mu held.
func (b *buffer) writable() error {
	if err := b.Err(); err != nil || !b.closed {
		return err
	}
	return ErrClosed
}

// noteChange needs mu held.
func (b *buffer) noteChange() {
	if b.open.full() {
		// A full batch takes no more changes, so it can be encoded while the one before it is being stored.
		d := b.log.draftBatch(b.open)
		b.open.draft = d
		go func() { _ = d.encode() }()
		b.sender.ring()
	}
}

func (b *buffer) flush(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.writable(); err != nil {
		return err
	}
	return b.drain(ctx)
}

// close refuses changes from now on, and flushes.
func (b *buffer) close(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.log.space.changed.broadcast()
	return b.drain(ctx)
}

// drain needs mu held.
func (b *buffer) drain(ctx context.Context) error {
	waiting := b.options.Waits.begin()
	defer waiting.end()
	wanted := b.sealed + 1
	b.open.flushed = true
	b.sender.ring()
	return b.awaitBatch(ctx, wanted)
}

// awaitStored is flush without the hurry.
func (b *buffer) awaitStored(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.awaitBatch(ctx, b.sealed+uint64(min(1, len(b.open.ops))))
}

// awaitBatch needs mu held.
func (b *buffer) awaitBatch(ctx context.Context, wanted uint64) error {
	for b.stored < wanted {
		if err := b.await(ctx, b.log.space.changed.next(), nil); err != nil && b.stored < wanted {
			return err
		}
	}
	return nil
}

// sendSoon has the open batch sent, even if it is empty.
func (b *buffer) sendSoon() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.closed {
		b.open.flushed = true
		b.sender.ring()
	}
}

// storeBatches runs until the volume ends. Whatever arrives while one batch is stored shares the next stripe.
func (b *buffer) storeBatches() {
	ticker := time.NewTicker(writeBackDelay)
	defer ticker.Stop()
	for idle := 0; ; {
		aged := false
		select {
		case <-b.sender:
		case <-ticker.C:
			aged = true
		case <-b.Done():
			return
		}
		d := b.seal(aged)
		if d == nil {
			if idle++; idle == idleLooks {
				b.releasePayloads()
			}
			continue
		}
		idle = 0
		if b.log.inTurn(func() error { return b.store(d) }) != nil {
			return
		}
		ticker.Reset(writeBackDelay)

		b.mu.Lock()
		b.sending.reset()
		b.stored++
		b.log.space.noteBuffered(func(batches *[2]ledger.Batch) { batches[1] = ledger.Batch{} })
		b.mu.Unlock()
	}
}

func (b *buffer) releasePayloads() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.open.ops) == 0 {
		b.open.payload, b.sending.payload = nil, nil
	}
}

// store needs the log's turn. It reads sending without mu, since only its own goroutine changes that.
func (b *buffer) store(d *draft) error {
	if err := b.log.append(d); err != nil {
		return err
	}
	// In a succession any batch counts as flushed, since its changes are kept nowhere else afterwards.
	if !b.sending.flushed && b.options.Succession == nil {
		return nil
	}
	return b.log.followFirstStripe()
}

// seal makes the open batch the one being sent, if it is time to.
func (b *buffer) seal(aged bool) *draft {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.open.flushed && !b.open.full() && (!aged || len(b.open.ops) == 0) {
		if aged {
			// A change to part of a page is counted before its read, which may then fail.
			b.log.space.noteBuffered(func(batches *[2]ledger.Batch) { *batches = [2]ledger.Batch{} })
		}
		return nil
	}
	if b.open.draft == nil {
		b.open.draft = b.log.draftBatch(b.open)
	}
	b.open, b.sending = b.sending, b.open
	b.sealed++
	b.log.space.noteBuffered(func(batches *[2]ledger.Batch) { *batches = [2]ledger.Batch{1: batches[0]} })
	return b.sending.draft
}
