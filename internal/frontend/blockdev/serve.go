package blockdev

import (
	"fmt"
	"os"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	maxRequestBytes = 1 << 20
	maxRequests     = 64
)

// serve starts a FUSE server and opens its file. The file system is mounted nowhere, so there is no
// mount to leave behind; it ends, and released is closed, with the file's last reference.
func serve(f *file) (backing int, released <-chan struct{}, err error) {
	// A child that inherited the connection would keep it from being aborted.
	connection, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, nil, fmt.Errorf("open /dev/fuse: %w", err)
	}
	root, err := mountDetached(connection)
	if err != nil {
		_ = unix.Close(connection)
		return 0, nil, err
	}
	defer func() { _ = unix.Close(root) }()

	server, err := fuse.NewServer(f, fmt.Sprintf("/dev/fd/%d", connection), &fuse.MountOptions{
		MaxWrite:          maxRequestBytes,
		MaxBackground:     maxRequests,
		ExtraCapabilities: fuse.CAP_ASYNC_DIO,
		DisableSplice:     true,
		DisableXAttrs:     true,
		// A Device that panicked is in no state to go on.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	})
	if err != nil {
		return 0, nil, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.Serve()
	}()
	// Not os.Open, which would have the runtime's poller wait on this very server.
	backing, err = unix.Open(fmt.Sprintf("/proc/self/fd/%d", root), unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, nil, fmt.Errorf("open the file: %w", err)
	}
	// The kernel starts the root at size zero, and older loop drivers do not ask again.
	if err := unix.Fstat(backing, new(unix.Stat_t)); err != nil {
		_ = unix.Close(backing)
		return 0, nil, fmt.Errorf("stat the file: %w", err)
	}
	return backing, done, nil
}

func mountDetached(connection int) (root int, err error) {
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, os.NewSyscallError("fsopen", err)
	}
	defer func() { _ = unix.Close(config) }()
	for key, value := range map[string]string{
		"subtype":  "ecvolume",
		"fd":       strconv.Itoa(connection),
		"rootmode": strconv.FormatInt(unix.S_IFREG, 8),
		"user_id":  strconv.Itoa(os.Geteuid()),
		"group_id": strconv.Itoa(os.Getegid()),
		"max_read": strconv.Itoa(maxRequestBytes),
	} {
		if err := unix.FsconfigSetString(config, key, value); err != nil {
			return 0, fmt.Errorf("set FUSE option %s: %w", key, err)
		}
	}
	// Whoever may open the loop device may ask for its status, which reads the file's attributes.
	if err := unix.FsconfigSetFlag(config, "allow_other"); err != nil {
		return 0, fmt.Errorf("set FUSE option allow_other: %w", err)
	}
	if err := unix.FsconfigCreate(config); err != nil {
		return 0, os.NewSyscallError("fsconfig", err)
	}
	root, err = unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOSUID)
	return root, os.NewSyscallError("fsmount", err)
}
