package nbd

import (
	"net"
	"sync"
)

type reply struct {
	// header has room for the longest: a chunk's, with the offset of its data.
	header     [chunkHeaderSize + 8]byte
	headerSize int
	data       []byte
	loan       loan
}

// appendSimpleHeader starts the reply to any request of a client that has not asked for structured ones.
func appendSimpleHeader(b []byte, r request, result errno) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(b, magicReply), uint32(result)), r.cookie)
}

// appendChunkHeader starts a structured reply to a read or a block status request, up to its data.
func appendChunkHeader(b []byte, r request, result errno, dataSize int) []byte {
	start := func(kind chunkType, length int) []byte {
		b := be.AppendUint16(be.AppendUint16(be.AppendUint32(b, magicChunk), chunkFlagDone), uint16(kind))
		return be.AppendUint32(be.AppendUint64(b, r.cookie), uint32(length))
	}
	switch {
	case result != success:
		return be.AppendUint16(be.AppendUint32(start(chunkError, 4+2), uint32(result)), 0) // with no message
	case r.command == cmdBlockStatus:
		return be.AppendUint32(start(chunkBlockStatus, 4+dataSize), allocationID)
	case dataSize == 0: // a chunk of data cannot be empty
		return start(chunkNone, 0)
	}
	return be.AppendUint64(start(chunkData, 8+dataSize), r.offset)
}

// replier sends a connection's replies. Those that become ready during one
// write go out together in the next.
type replier struct {
	socket     net.Conn
	arena      *arena
	structured bool

	mu      sync.Mutex
	queue   []reply
	writing bool

	// These belong to the goroutine that is writing.
	batch           []reply
	vectors, unsent net.Buffers
}

// send gives the job's loan back once the reply has left. The caller may have
// to write other callers' replies too.
func (r *replier) send(j job, result errno, data []byte) {
	next := reply{data: data, loan: j.loan}
	if r.structured && (j.command == cmdRead || j.command == cmdBlockStatus) {
		next.headerSize = len(appendChunkHeader(next.header[:0], j.request, result, len(data)))
	} else {
		next.headerSize = len(appendSimpleHeader(next.header[:0], j.request, result))
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue = append(r.queue, next)
	if r.writing {
		return
	}
	r.writing = true
	for len(r.queue) > 0 {
		r.batch, r.queue = r.queue, r.batch[:0]
		r.mu.Unlock()
		r.writeBatch()
		r.mu.Lock()
	}
	r.writing = false
}

func (r *replier) writeBatch() {
	r.vectors = r.vectors[:0]
	for i := range r.batch {
		r.vectors = append(r.vectors, r.batch[i].header[:r.batch[i].headerSize])
		if data := r.batch[i].data; len(data) > 0 {
			r.vectors = append(r.vectors, data)
		}
	}
	r.unsent = r.vectors
	if _, err := r.unsent.WriteTo(r.socket); err != nil {
		_ = r.socket.Close() // the receiver then ends the connection
	}
	for i := range r.batch {
		r.arena.giveBack(r.batch[i].loan)
	}
}
