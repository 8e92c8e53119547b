package nbd

import (
	"net"
	"sync"
)

type reply struct {
	header [replySize]byte
	data   []byte
	loan   loan
}

// replier sends a connection's replies. Those that become ready during one
// write go out together in the next.
type replier struct {
	socket net.Conn
	arena  *arena

	mu      sync.Mutex
	queue   []reply
	writing bool

	// These belong to the goroutine that is writing.
	batch           []reply
	vectors, unsent net.Buffers
}

// send gives the job's loan back once the reply has left. The caller may have
// to write other callers' replies too.
func (r *replier) send(j job, result errno) {
	next := reply{loan: j.loan}
	be.PutUint32(next.header[0:], magicReply)
	be.PutUint32(next.header[4:], uint32(result))
	be.PutUint64(next.header[8:], j.cookie)
	if j.command == cmdRead && result == success {
		next.data = r.arena.bytes(j.loan)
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
		r.vectors = append(r.vectors, r.batch[i].header[:])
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
