package blockdev

import (
	"errors"
	"os"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
)

const (
	maxIdleWorkers = 32
	// readingBytes bounds the buffers of the reads under way.
	readingBytes = 32 << 20
)

// A receiver reads the kernel's requests. Changes stay in the journal. Reads and flushes go to slots, so that they
// neither hold it up nor wait for its room.
type receiver struct {
	*service
	// files would be closed by the collector if nothing had them.
	files   Files
	changer *changer

	slots     []byte
	freeSlots chan int
	reading   *semaphore.Weighted

	// One worker has the turn to read. It hands that on and serves its request itself, which spares the request a wake-up.
	turn chan struct{}
	idle atomic.Int32
}

func startReceiver(s *service, files Files, changer *changer, slots []byte) *receiver {
	r := &receiver{
		service: s, files: files, changer: changer,
		slots: slots, freeSlots: make(chan int, slotCount), reading: semaphore.NewWeighted(readingBytes), turn: make(chan struct{}),
	}
	r.forgetLeftovers()
	for slot := range slotCount {
		if r.slot(slot).length() == 0 {
			r.freeSlots <- slot
		} else {
			go r.serve(slot)
		}
	}
	go func() {
		// The kernel's first question is the size.
		if s.header.capacity.Load() == 0 {
			_ = s.await(s.started)
		}
		r.work()
	}()
	return r
}

// forgetLeftovers erases what the last server was killed too soon to. A trim that is made again would undo later writes.
func (r *receiver) forgetLeftovers() {
	head := r.changer.journal.head()
	for slot := range slotCount {
		switch left := r.slot(slot); {
		case left.length() == 0:
		case !r.awaitsAnswer(left):
			left.erase()
		case head.length() > 0 && head.header().Unique == left.header().Unique:
			head.erase()
		}
	}
	if head.length() > 0 && !r.awaitsAnswer(head) {
		head.erase()
	}
}

func (r *receiver) slot(index int) request { return r.slots[index*slotBytes:][:slotBytes] }

// work begins with the turn.
func (r *receiver) work() {
	for {
		job, err := r.receive()
		if err != nil {
			r.finish(err)
			return
		}
		select {
		case r.turn <- struct{}{}:
		default:
			go r.work()
		}
		job()
		if r.idle.Add(1) > maxIdleWorkers {
			r.idle.Add(-1)
			return
		}
		select {
		case <-r.turn:
			r.idle.Add(-1)
		case <-r.ctx.Done():
			return
		}
	}
}

func (r *receiver) finish(err error) {
	if !errors.Is(err, unix.ENODEV) {
		r.fail(os.NewSyscallError("read /dev/fuse", err))
	} else if r.await(r.changer.replayed) == nil {
		r.end(ErrReleased)
	}
}

// receive returns what to do for the next request that needs the device.
func (r *receiver) receive() (job func(), _ error) {
	for journal := r.changer.journal; ; {
		// The last server may have left one.
		next := journal.head()
		if next.length() == 0 {
			if _, err := unix.Read(int(r.connection), next); err != nil {
				if next.erase(); errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) {
					continue
				}
				return nil, err
			}
		}
		switch op := next.header().Opcode; {
		// A trim may be what a write on full disks waits for.
		case op == opRead, op == opFsync, next.isTrim() && r.changer.stalled():
			slot := <-r.freeSlots
			next.copyTo(r.slot(slot))
			next.erase()
			return func() { r.serve(slot) }, nil
		case op == opWrite, next.isTrim():
			if journal.keepHead(); r.changer.applying.TryLock() {
				return r.changer.applyAll, nil
			}
		default:
			r.answerAtOnce(next, r.header)
			next.erase()
		}
	}
}

func (r *receiver) serve(slot int) {
	switch next := r.slot(slot); next.header().Opcode {
	case opRead:
		r.read(slot, at[fuse.ReadIn](next))
	case opFsync:
		r.answer(next, r.errno("flush", r.call(slot, r.changer.flush)), nil)
	default:
		r.answer(next, r.errno("trim", r.call(slot, func() error { return r.changer.trimAside(next.trimmed()) })), nil)
	}
	r.slot(slot).erase()
	r.freeSlots <- slot
}

func (r *receiver) read(slot int, in *fuse.ReadIn) {
	r.throttle.wait(r.ctx, int(in.Size))
	var data []byte
	err := r.call(slot, func() error {
		if err := r.reading.Acquire(r.ctx, int64(in.Size)); err != nil {
			return err
		}
		data = bufpool.Get(int(in.Size))
		return r.device.Read(r.ctx, data, int64(in.Offset))
	})
	if r.answer(r.slot(slot), r.errno("read", err), data); data != nil {
		bufpool.Put(data)
		r.reading.Release(int64(in.Size))
	}
}

// call waits for the replay, since until then the device lacks writes that were acknowledged.
func (r *receiver) call(slot int, do func() error) error {
	defer r.watchdog.begin(slot).end()
	if err := errors.Join(r.await(r.started), r.await(r.changer.replayed)); err != nil {
		return err
	}
	return do()
}
