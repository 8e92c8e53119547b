package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
)

var errOversizedWrite = fmt.Errorf("a write is over the limit of %d bytes", maxPayload)

// transmission is a connection after its handshake.
type transmission struct {
	*conn
	replies replier
	// Workers stay for the life of the connection, because growing a new
	// goroutine's stack costs more than the rest of a small request.
	idle    chan job
	workers sync.WaitGroup
	mutated bool
}

type job struct {
	request
	loan loan
}

// receive starts requests until the client says goodbye, which gives nil.
func (t *transmission) receive(ctx context.Context) error {
	header := make([]byte, requestSize)
	for {
		if _, err := io.ReadFull(t.in, header); err != nil {
			return err
		}
		r, ok := parseRequest(header)
		if !ok {
			return errors.New("a request has the wrong magic number")
		}
		if r.command == cmdDisconnect {
			return nil
		}
		var err error
		if refusal := t.check(r); refusal != success {
			err = t.reject(ctx, r, refusal)
		} else {
			err = t.start(ctx, r)
		}
		if err != nil {
			return err
		}
	}
}

// drain waits until every request that was started has been answered.
func (t *transmission) drain() {
	close(t.idle)
	t.workers.Wait()
}

// check gives the error that the protocol prescribes for a bad request.
func (t *transmission) check(r request) errno {
	allowedFlags, pastEnd := uint16(cmdFlagFUA), eINVAL
	switch r.command {
	case cmdTrim:
	case cmdRead:
		if t.structured {
			allowedFlags |= cmdFlagDF // no read is ever split
		}
	case cmdBlockStatus:
		if !t.reportsHoles || r.length == 0 {
			return eINVAL
		}
		allowedFlags |= cmdFlagOneExtent
	case cmdFlush:
		r.offset, r.length = 0, 0 // reserved, and no reason to fail a flush
	case cmdWrite:
		pastEnd = eNOSPC
	case cmdWriteZeroes:
		// A log never writes in place, so a hole costs a later write nothing
		// and NO_HOLE has nothing to change.
		allowedFlags |= cmdFlagNoHole | cmdFlagFastZero
		pastEnd = eNOSPC
	default:
		return eINVAL
	}
	switch {
	case r.flags&^allowedFlags != 0, r.command.hasPayload() && r.length > maxPayload:
		return eINVAL
	case t.ReadOnly && r.command.mutates():
		return ePERM
	case !t.inBounds(r):
		return pastEnd
	}
	return success
}

func (t *transmission) inBounds(r request) bool {
	end := r.offset + uint64(r.length)
	if end > t.capacity {
		t.capacity = uint64(t.device.Capacity())
	}
	return r.offset <= end && end <= t.capacity
}

func (t *transmission) reject(ctx context.Context, r request, refusal errno) error {
	oversized := r.command == cmdWrite && r.length > maxPayload
	if r.command == cmdWrite && !oversized {
		if _, err := t.in.Discard(int(r.length)); err != nil {
			return err
		}
	}
	l, err := t.arena.borrow(ctx, 0)
	if err != nil {
		return err
	}
	t.replies.send(job{r, l}, refusal, nil)
	if oversized { // rather than read up to 4 GiB to find the next request
		return errOversizedWrite
	}
	return nil
}

func (t *transmission) start(ctx context.Context, r request) error {
	length := 0
	if r.command.hasPayload() {
		length = int(r.length)
	} else if r.command == cmdBlockStatus {
		length = extentsRoom(r)
	}
	l, err := t.arena.borrow(ctx, length)
	if err != nil {
		return err
	}
	if r.command == cmdWrite {
		if _, err := io.ReadFull(t.in, t.arena.bytes(l)); err != nil {
			t.arena.giveBack(l)
			return err
		}
	}
	t.mutated = t.mutated || r.command.mutates()
	select {
	case t.idle <- job{r, l}:
	default:
		t.workers.Go(func() { t.work(ctx, job{r, l}) })
	}
	return nil
}

func (t *transmission) work(ctx context.Context, j job) {
	for more := true; more; j, more = <-t.idle {
		result := success
		data, err := t.execute(ctx, j)
		if err != nil {
			result, data = eIO, nil
			if ctx.Err() == nil {
				t.Log.Error(err, "An NBD request failed", "command", uint16(j.command), "offset", j.offset, "length", j.length)
			}
		}
		t.replies.send(j, result, data)
	}
}

// execute returns the data for the reply, which lies in the job's loan.
func (t *transmission) execute(ctx context.Context, j job) (data []byte, err error) {
	buffer := t.arena.bytes(j.loan)
	switch {
	case j.command == cmdFlush && !t.ReadOnly:
		return nil, t.device.Flush(ctx)
	case j.command == cmdFlush, j.length == 0:
		return nil, nil
	case j.command == cmdRead:
		return buffer, t.device.Read(ctx, buffer, int64(j.offset))
	case j.command == cmdBlockStatus:
		return describeAllocation(t.device, j.request, buffer), nil
	case j.command == cmdWrite:
		err = t.device.Write(ctx, buffer, int64(j.offset))
	default:
		err = t.device.Trim(ctx, int64(j.offset), int64(j.length))
	}
	if err == nil && j.flags&cmdFlagFUA != 0 {
		return nil, t.device.Flush(ctx)
	}
	return nil, err
}
