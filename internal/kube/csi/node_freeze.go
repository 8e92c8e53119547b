package csi

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/status"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

const (
	// FIFREEZE and FITHAW of linux/fs.h.
	freezeRequest, thawRequest = 0xc0045877, 0xc0045878
	// frozenPrefix and a volume's key name a file with the number of a device that may be frozen. It is for when the
	// engine dies too.
	frozenPrefix = "frozen-"
	// busyPatience is how long a freeze waits for a call of the kubelet's.
	busyPatience = 5 * time.Second
)

// A freezer holds disks still for their engines. Package engine has the protocol.
type freezer struct {
	*node
	log logr.Logger
}

// serve answers engines until ctx ends, and then thaws at once.
func (f freezer) serve(ctx context.Context) error {
	address := engine.FreezerAddress(f.socketDir)
	if err := os.Remove(address.Name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	listener, err := net.ListenUnix(address.Net, address)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	if err := os.Chmod(address.Name, 0o600); err != nil {
		return err
	}
	for {
		peer, err := listener.AcceptUnix()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		go f.answer(ctx, peer)
	}
}

func (f freezer) answer(ctx context.Context, peer *net.UnixConn) {
	defer func() { _ = peer.Close() }()
	name := make([]byte, engine.MaxMessage)
	n, err := peer.Read(name)
	if err != nil {
		return
	}
	socket, ran := engine.Socket(filepath.Join(f.socketDir, filepath.Base(string(name[:n])))), false
	for start := time.Now(); !ran && time.Since(start) < busyPatience; {
		if err = f.changeByKey(socket.VolumeKey(), func() error { ran = true; return f.holdStill(ctx, socket, peer) }); !ran {
			time.Sleep(growthPoll)
		}
	}
	last := []byte{byte(engine.Released)}
	if err != nil {
		last = append([]byte{byte(engine.Refused)}, status.Convert(err).Message()...)
	}
	_, _ = peer.Write(last[:min(len(last), engine.MaxMessage)])
}

func (f freezer) holdStill(ctx context.Context, socket engine.Socket, peer *net.UnixConn) error {
	state, err := socket.Status(ctx)
	if err != nil {
		return err
	}
	d, err := openDisk(ctx, state)
	if err != nil {
		return err
	}
	defer d.close()
	root, err := openRoot(d.number)
	if err != nil {
		return err
	}
	if root == nil {
		// A pod's writes to a raw device may be in its cache.
		if err := d.file.Sync(); err != nil {
			return err
		}
		return awaitSnapshot(ctx, peer)
	}
	defer func() { _ = root.Close() }()
	// Most of the cache is written while the application goes on.
	if err := unix.Syncfs(int(root.Fd())); err != nil {
		return fmt.Errorf("sync the file system: %w", err)
	}
	mark := filepath.Join(f.socketDir, frozenPrefix+socket.VolumeKey())
	if err := os.WriteFile(mark, strconv.AppendUint(nil, d.number, 10), 0o600); err != nil {
		return err
	}
	defer func() { _ = os.Remove(mark) }()
	if _, _, err := peer.WriteMsgUnix([]byte{byte(engine.Freezing)}, syscall.UnixRights(int(root.Fd())), nil); err != nil {
		return err
	}
	switch err := unix.IoctlSetInt(int(root.Fd()), freezeRequest, 0); {
	case errors.Is(err, unix.EBUSY):
		// A backup tool's hook has frozen it, and thaws it.
		return awaitSnapshot(ctx, peer)
	case err != nil:
		return fmt.Errorf("freeze the file system: %w", err)
	}
	return errors.Join(awaitSnapshot(ctx, peer), thaw(root))
}

func awaitSnapshot(ctx context.Context, peer *net.UnixConn) error {
	_ = peer.SetReadDeadline(time.Now().Add(engine.MaxStill))
	defer context.AfterFunc(ctx, func() { _ = peer.SetReadDeadline(time.Now()) })()
	if _, err := peer.Write([]byte{byte(engine.Still)}); err != nil {
		return err
	}
	_, _ = peer.Read(make([]byte, 1))
	return nil
}

// openRoot opens a directory of the file system on a device. It is nil if that has none mounted.
func openRoot(device uint64) (root *os.File, err error) {
	mounts, err := readMounts()
	for i := range mounts {
		m := &mounts[i]
		if unix.Mkdev(uint32(m.Major), uint32(m.Minor)) != device || !isFileSystem(m) {
			continue
		}
		if root, err = os.OpenFile(m.MountPoint, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err != nil {
			continue
		}
		// The path may lead elsewhere by now, and that must not freeze the node's own disk.
		var stat unix.Stat_t
		if unix.Fstat(int(root.Fd()), &stat) == nil && stat.Dev == device {
			return root, nil
		}
		_ = root.Close()
		err = fmt.Errorf("%s is no longer the volume's file system", m.MountPoint)
	}
	return nil, err
}

func thaw(root *os.File) error {
	if err := unix.IoctlSetInt(int(root.Fd()), thawRequest, 0); err != nil && !errors.Is(err, unix.EINVAL) { // it is not frozen
		return fmt.Errorf("thaw the file system: %w", err)
	}
	return nil
}

// thawLeftovers thaws what the last node plugin froze. It must come before any other call. That can wait for shards,
// so only those volumes wait for it.
func (f freezer) thawLeftovers() {
	entries, _ := os.ReadDir(f.socketDir) // without the directory there are none
	for _, entry := range entries {
		key, found := strings.CutPrefix(entry.Name(), frozenPrefix)
		if !found {
			continue
		}
		f.busy.Store(key, struct{}{})
		go func() {
			defer f.busy.Delete(key)
			if err := thawMarked(filepath.Join(f.socketDir, entry.Name())); err != nil {
				f.log.Error(err, "A file system may still be frozen", "mark", entry.Name())
			}
		}()
	}
}

func thawMarked(mark string) error {
	text, err := os.ReadFile(mark)
	if err != nil {
		return err
	}
	device, _ := strconv.ParseUint(string(text), 10, 64) // an empty mark came before any freeze
	root, err := openRoot(device)
	if root != nil {
		defer func() { _ = root.Close() }()
		err = thaw(root)
	}
	if err != nil {
		return err
	}
	return os.Remove(mark)
}
