package blockdev

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A disk's memory is shared by its keeper and its servers, and is a format between releases:
//
//	| header (4 KiB) | slots | chunks of the journal |
//
// A server may be killed between any two stores, so each step ends with one atomic store that makes it count.
const (
	memoryVersion = 1

	pageBytes    = 4096
	slotBytes    = 128
	slotCount    = 512
	slotsOffset  = pageBytes
	chunksOffset = slotsOffset + slotCount*slotBytes
	memoryBytes  = chunksOffset + maxChunks*chunkBytes
)

type header struct {
	version uint64
	// inode is random, and so tells this disk's file from every other.
	inode uint64
	// capacity is the file's size, and zero until a server has started. announced is what the loop device was told.
	capacity, announced atomic.Int64
	// loop is one more than the loop device's number.
	loop     atomic.Uint32
	stopping atomic.Bool
	// deadline is the last server's, for the time without one.
	deadline atomic.Int64
	// resumptions counts the servers that got through their replay.
	resumptions atomic.Uint64

	// The journal has the changes [tail, head). Those below applied may have been acknowledged.
	tail, applied, head atomic.Uint64
	chunkOf             [maxChunks]atomic.Uint32

	epochs Epochs

	// failureLength is set once the disk has failed for good.
	failureLength atomic.Uint32
	failureText   [1024]byte
}

// Epochs is where a disk's servers remember which writers of the volume they were.
type Epochs struct {
	confirmed, count atomic.Uint64
	claims           [128]atomic.Uint64
}

// Confirmed returns the last that was given to Confirm.
func (e *Epochs) Confirmed() uint64 { return e.confirmed.Load() }

// Confirm notes the epoch in which a server has opened the volume.
func (e *Epochs) Confirm(epoch uint64) { e.confirmed.Store(epoch) }

// Claim notes one in which it is about to, and forgets the oldest.
func (e *Epochs) Claim(epoch uint64) { e.claims[e.count.Add(1)%uint64(len(e.claims))].Store(epoch) }

// Latest returns the last claim, or zero.
func (e *Epochs) Latest() (latest uint64) {
	for i := range e.claims {
		latest = max(latest, e.claims[i].Load())
	}
	return latest
}

// Claimed reports whether an epoch is among the latest claims.
func (e *Epochs) Claimed(epoch uint64) bool {
	for i := range e.claims {
		if e.claims[i].Load() == epoch {
			return true
		}
	}
	return false
}

// at returns the structure that some bytes begin with.
func at[T any](bytes []byte) *T {
	var value T
	return (*T)(unsafe.Pointer(unsafe.SliceData(bytes[:unsafe.Sizeof(value)])))
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

func mapMemory(file *os.File, size int) ([]byte, error) {
	mapped, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return mapped, os.NewSyscallError("mmap", err)
}

// lockMemory takes the lock that a server has until it is gone with all its threads. Closing the result releases it.
func lockMemory(file *os.File, how int) (own int, err error) {
	// A lock belongs to an open file, and the one that was handed over is shared.
	if own, err = unix.Open(fmt.Sprintf("/proc/self/fd/%d", file.Fd()), unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, fmt.Errorf("open the disk's memory: %w", err)
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(own, how)
	}
	if err != nil {
		_ = unix.Close(own)
	}
	return own, os.NewSyscallError("flock", err)
}

func (h *header) checkVersion() error {
	if h.version != memoryVersion {
		return fmt.Errorf("the disk's memory has version %d, and this program knows %d", h.version, memoryVersion)
	}
	return nil
}

func (h *header) failure() error {
	if length := h.failureLength.Load(); length > 0 {
		return errors.New(string(h.failureText[:length]))
	}
	return nil
}

func (h *header) path() string {
	if loop := h.loop.Load(); loop > 0 {
		return loopPath(int(loop - 1))
	}
	return ""
}
