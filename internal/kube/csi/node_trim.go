package csi

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	mount "k8s.io/mount-utils"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

const (
	// FITRIM of linux/fs.h.
	trimRequest = 0xc0185879
	// trimmedPrefix and a volume's key name a file whose time is that of the last trim, or of the mount.
	trimmedPrefix = "trimmed-"
	// trimLookInterval is how often the engines are asked for their intervals.
	trimLookInterval = 10 * time.Second
	// firstTrimAfter is for a volume that moves more often than its interval.
	firstTrimAfter = 10 * time.Minute

	// A step holds up the kubelet's calls for its volume, so its size follows the time that the last one took.
	smallestTrimStep, largestTrimStep = 128 << 20, 64 << 30
	trimStepTime                      = 200 * time.Millisecond
	// trimRest is how many times as long as a step the pause after it is.
	trimRest = 3
	// trimTurnPatience is how long a step waits for another volume's, which may be waiting for shards.
	trimTurnPatience = 30 * time.Second
)

var errNotNow = errors.New("the volume cannot be trimmed now")

// A trimmer trims the node's file systems as often as their engines say, one step of one at a time.
type trimmer struct {
	*node
	log      logr.Logger
	turn     chan struct{}
	underWay sync.Map
}

func newTrimmer(n *node, log logr.Logger) *trimmer {
	return &trimmer{node: n, log: log, turn: make(chan struct{}, 1)}
}

func (t *trimmer) run(ctx context.Context, lookInterval time.Duration) {
	for pause.For(ctx, lookInterval) == nil {
		for _, socket := range engine.Sockets(t.socketDir) {
			if _, running := t.underWay.LoadOrStore(socket, struct{}{}); running {
				continue
			}
			go func() {
				defer t.underWay.Delete(socket)
				if err := t.trimIfDue(ctx, socket); err != nil && ctx.Err() == nil && !errors.Is(err, errNotNow) {
					t.log.Error(err, "Cannot trim a file system", "socket", socket)
				}
			}()
		}
	}
}

func (n *node) trimMark(key string) string { return filepath.Join(n.socketDir, trimmedPrefix+key) }

func (t *trimmer) trimIfDue(ctx context.Context, socket engine.Socket) error {
	state, err := askToTrim(ctx, socket)
	if err != nil {
		return err
	}
	mark := t.trimMark(socket.VolumeKey())
	last, err := os.Stat(mark)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil // nothing is staged
	case err != nil || time.Now().Before(nextTrim(last, state.TrimInterval)):
		return err
	}
	// A file system that refuses is not asked again before its time either.
	if err = t.trim(ctx, socket, state.Capacity); ctx.Err() == nil && !errors.Is(err, errNotNow) {
		noteTrimmed(mark)
	}
	return err
}

// noteStaged makes an empty mark, which says that there has been no trim yet.
func (n *node) noteStaged(key string) error { return os.WriteFile(n.trimMark(key), nil, 0o600) }

func noteTrimmed(mark string) {
	// It has gone if the volume has.
	if file, err := os.OpenFile(mark, os.O_WRONLY, 0); err == nil {
		_, _ = file.WriteString("\n")
		_ = file.Close()
	}
}

func nextTrim(mark fs.FileInfo, interval time.Duration) time.Time {
	if mark.Size() == 0 {
		interval = min(interval, firstTrimAfter)
	}
	return mark.ModTime().Add(interval)
}

func askToTrim(ctx context.Context, socket engine.Socket) (engine.Status, error) {
	state, err := socket.Status(ctx)
	// A trim may end a wait for space, but would only join one for shards.
	if err != nil || state.TrimInterval == 0 || state.Stopping || state.WaitingFor == volume.WaitShards {
		return state, errNotNow
	}
	return state, nil
}

func (t *trimmer) trim(ctx context.Context, socket engine.Socket, capacity int64) error {
	for offset, step := int64(0), int64(smallestTrimStep); offset < capacity; {
		took, err := t.inTurn(ctx, func() error {
			return t.withRoot(ctx, socket, func(root *os.File) error { return trimRange(root, offset, step) })
		})
		switch {
		case errors.Is(err, unix.EINVAL) && offset > 0:
			return nil // the file system is smaller than the disk
		case err != nil:
			return err
		}
		if offset += step; took < trimStepTime/2 {
			step = min(2*step, largestTrimStep)
		} else if took > trimStepTime {
			step = max(step/4, smallestTrimStep)
		}
	}
	return nil
}

// inTurn keeps the turn through the rest after a step.
func (t *trimmer) inTurn(ctx context.Context, step func() error) (took time.Duration, _ error) {
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-time.After(trimTurnPatience):
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	start := time.Now()
	if err := step(); err != nil {
		return 0, err
	}
	took = time.Since(start)
	return took, pause.For(ctx, min(trimRest*took, trimTurnPatience/3))
}

// withRoot has a file system open only while the kubelet's calls are kept out, or it could not be unmounted.
func (t *trimmer) withRoot(ctx context.Context, socket engine.Socket, use func(*os.File) error) (err error) {
	busy := t.changeByKey(socket.VolumeKey(), func() error {
		err = useWritableRoot(ctx, socket, use)
		return nil
	})
	if status.Code(busy) == codes.Aborted {
		return errNotNow
	}
	return err
}

func useWritableRoot(ctx context.Context, socket engine.Socket, use func(*os.File) error) error {
	state, err := askToTrim(ctx, socket)
	if err != nil {
		return err
	}
	d, err := openDisk(ctx, state)
	if err != nil {
		return errNotNow
	}
	defer d.close()
	mounts, err := readMounts()
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(mounts.of(d), func(m mount.MountInfo) bool { return isFileSystem(&m) && slices.Contains(m.SuperOptions, "rw") }) {
		return errNotNow
	}
	root, err := openRoot(d.number)
	if root == nil {
		return cmp.Or(err, errNotNow)
	}
	defer func() { _ = root.Close() }()
	return use(root)
}

func trimRange(root *os.File, offset, length int64) error {
	span := struct{ start, length, least uint64 }{start: uint64(offset), length: uint64(length)}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, root.Fd(), trimRequest, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return os.NewSyscallError("FITRIM", errno)
	}
	return nil
}
