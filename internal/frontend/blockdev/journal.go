package blockdev

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	chunkBytes = 4 << 20
	maxChunks  = 64
	// maxRecord is the room that the kernel wants for any request.
	maxRecord = maxRequestBytes + pageBytes
)

// A position counts the bytes of all the chunks that a journal ever had.
type position = uint64

// after returns where the record begins that follows one.
func after(p position, length uint32) position {
	if p += (uint64(length) + 7) &^ 7; chunkBytes-p%chunkBytes < maxRecord {
		p += chunkBytes - p%chunkBytes
	}
	return p
}

// A journal has the writes and trims that are not stored yet, as the kernel sent them. Every request is read straight to
// its head, since the kernel never sends one twice.
type journal struct {
	header *header
	file   *os.File
	chunks []byte

	mu    sync.Mutex
	freed sync.Cond
	// free is a stack, so that a light load keeps to a few chunks.
	free   []uint32
	pinned [maxChunks]bool
}

func openJournal(h *header, file *os.File, chunks []byte) *journal {
	j := &journal{header: h, file: file, chunks: chunks}
	j.freed.L = &j.mu
	var used []uint32
	for number := h.tail.Load() / chunkBytes; number <= h.head.Load()/chunkBytes; number++ {
		used = append(used, h.chunkOf[number%maxChunks].Load())
	}
	for chunk := range uint32(maxChunks) {
		if !slices.Contains(used, chunk) {
			j.free = append(j.free, chunk)
		}
	}
	j.pin(used[len(used)-1])
	return j
}

func (j *journal) chunk(index uint32) []byte { return j.chunks[int(index)*chunkBytes:][:chunkBytes] }

func (j *journal) record(p position) request {
	return j.chunk(j.header.chunkOf[p/chunkBytes%maxChunks].Load())[p%chunkBytes:][:maxRecord]
}

func (j *journal) head() request { return j.record(j.header.head.Load()) }

// pin maps a chunk's pages and keeps them. The kernel handles no fault for a process that is being killed, and would
// fail the request that it was copying.
func (j *journal) pin(index uint32) {
	if j.pinned[index] {
		return
	}
	j.pinned[index] = true
	chunk := j.chunk(index)
	_ = unix.Mlock(chunk) // without the right to, they go only under memory pressure
	for offset := 0; offset < chunkBytes; offset += pageBytes {
		at[atomic.Uint32](chunk[offset:]).Add(0)
	}
}

// keepHead makes the request at the head a record. It waits while the journal is full.
func (j *journal) keepHead() {
	head := j.header.head.Load()
	next := after(head, j.record(head).length())
	if next%chunkBytes == 0 {
		j.mu.Lock()
		for len(j.free) == 0 {
			j.freed.Wait()
		}
		index := j.free[len(j.free)-1]
		j.free = j.free[:len(j.free)-1]
		j.pin(index)
		j.mu.Unlock()
		j.header.chunkOf[next/chunkBytes%maxChunks].Store(index)
	}
	j.record(next).erase()
	j.header.head.Store(next)
}

// release gives up the records below a position.
func (j *journal) release(below position) {
	j.mu.Lock()
	defer j.mu.Unlock()
	tail := j.header.tail.Load()
	if below <= tail {
		return
	}
	j.header.tail.Store(below)
	for number := tail / chunkBytes; number < below/chunkBytes; number++ {
		j.free = append(j.free, j.header.chunkOf[number%maxChunks].Load())
		j.freed.Signal()
	}
}

// shrink gives the memory of the free chunks back.
func (j *journal) shrink() {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, index := range j.free {
		j.pinned[index] = false
		_ = unix.Munlock(j.chunk(index))
		_ = unix.Fallocate(int(j.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, chunksOffset+int64(index)*chunkBytes, chunkBytes)
	}
}
