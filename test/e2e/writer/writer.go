// Package writer is the application in the healing specs: it writes to a volume without pause, remembers
// what it wrote, and checks it afterwards. It runs in a pod, where it can reach the shards.
package writer

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// Size is how much of the volume is written. The first half is written once, the second over and over.
	Size = 8 << 20

	longestWrite = 32 << 10
	interval     = 200 * time.Millisecond
)

// Target says where the shards are now, and how to be let in.
type Target struct {
	Addresses []string
	Keys      shardserver.KeyPair
}

// Progress is what the writer has done so far.
type Progress struct {
	Flushes      int
	LongestFlush time.Duration
	Error        string // why it gave up
}

// Verdict is the outcome of reading everything back.
type Verdict struct {
	Difference string // empty if all is as it was written
}

type writer struct {
	log    logr.Logger
	target atomic.Pointer[Target]

	mutex    sync.Mutex
	set      *shardset.Set // nil unless it is writing
	progress Progress

	// Only one of start, stop and verify is called at a time.
	stopping chan struct{}
	stopped  chan error
	written  []byte
}

func (w *writer) retarget(target Target) error {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.target.Store(&target)
	if w.set == nil {
		return nil
	}
	return w.set.SetAddresses(target.Addresses)
}

func (w *writer) dial(addresses []string) (*shardset.Set, error) {
	credentials, err := shardserver.TLS(func() (shardserver.KeyPair, error) { return w.target.Load().Keys, nil })
	if err != nil {
		return nil, err
	}
	return shardset.Dial(shardset.Config{Addresses: addresses, Credentials: credentials})
}

func (w *writer) start() error {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	set, err := w.dial(w.target.Load().Addresses)
	if err != nil {
		return err
	}
	w.set, w.stopping, w.stopped = set, make(chan struct{}), make(chan error, 1)
	go func() {
		err := w.write(context.Background(), set)
		w.mutex.Lock()
		defer w.mutex.Unlock()
		w.set = nil
		if err = errors.Join(err, set.Close()); err != nil {
			w.progress.Error = err.Error()
		}
		w.stopped <- err
	}()
	return nil
}

func (w *writer) stop() error {
	close(w.stopping)
	return <-w.stopped
}

func (w *writer) write(ctx context.Context, set *shardset.Set) error {
	disk, err := volume.Open(ctx, set, volume.Options{Log: w.log})
	if err != nil {
		return err
	}
	w.written = make([]byte, Size)
	offset, length := 0, Size
	for err == nil {
		err = w.writeOnce(ctx, disk, offset, length)
		length = 1 + mathrand.N(longestWrite)
		offset = Size/2 + mathrand.N(Size/2-length)
		select {
		case <-w.stopping:
			return errors.Join(err, disk.Close(ctx))
		case <-time.After(interval):
		}
	}
	return err
}

func (w *writer) writeOnce(ctx context.Context, disk *volume.Volume, offset, length int) error {
	data := w.written[offset:][:length]
	_, _ = rand.Read(data) // It never fails.
	start := time.Now()
	if err := disk.Write(ctx, data, int64(offset)); err != nil {
		return err
	}
	if err := disk.Flush(ctx); err != nil {
		return err
	}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.progress.Flushes++
	w.progress.LongestFlush = max(w.progress.LongestFlush, time.Since(start))
	return nil
}

func (w *writer) report() Progress {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	return w.progress
}

// verify reads the volume afresh, from the given shards alone.
func (w *writer) verify(ctx context.Context, shards []int) (Verdict, error) {
	addresses := slices.Clone(w.target.Load().Addresses)
	for i := range addresses {
		if !slices.Contains(shards, i) {
			addresses[i] = ""
		}
	}
	set, err := w.dial(addresses)
	if err != nil {
		return Verdict{}, err
	}
	defer set.Close()
	disk, err := volume.Open(ctx, set, volume.Options{ReadOnly: true, Patience: 10 * time.Second, Log: w.log})
	if err != nil {
		return Verdict{}, err
	}
	read := make([]byte, Size)
	if err := errors.Join(disk.Read(ctx, read, 0), disk.Close(ctx)); err != nil {
		return Verdict{}, err
	}
	for offset := 0; offset < Size; offset += 4096 {
		if !bytes.Equal(read[offset:][:4096], w.written[offset:][:4096]) {
			return Verdict{Difference: fmt.Sprintf("the page at %d is not what was written", offset)}, nil
		}
	}
	return Verdict{}, nil
}
