package blockdev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLoopRaces bounds how often another process may take the free device first.
const maxLoopRaces = 100

// attachLoop binds a free loop device to backing, and returns it open for reading only: some kernels
// refuse to mount a device that is open for writing.
func attachLoop(backing int, label string) (_ *os.File, number int, _ error) {
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = control.Close() }()
	for range maxLoopRaces {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, 0, fmt.Errorf("find a free loop device: %w", err)
		}
		loop, err := configureLoop(number, backing, label)
		if !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.ENXIO) {
			return loop, number, err
		}
	}
	return nil, 0, errors.New("every free loop device was taken by another process")
}

func configureLoop(number, backing int, label string) (*os.File, error) {
	path, err := loopNode(number)
	if err != nil {
		return nil, err
	}
	loop, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = loop.Close() }()

	config := unix.LoopConfig{Fd: uint32(backing), Size: SectorSize}
	config.Info.Flags = unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO
	copy(config.Info.File_name[:], label)
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &config); err != nil {
		return nil, fmt.Errorf("configure %s (this needs Linux 5.8): %w", path, err)
	}
	info, err := unix.IoctlLoopGetStatus64(int(loop.Fd()))
	if err != nil {
		return nil, fmt.Errorf("read the status of %s: %w", path, err)
	}
	if info.Flags&unix.LO_FLAGS_DIRECT_IO == 0 {
		return nil, fmt.Errorf("the kernel dropped direct I/O on %s", path)
	}
	return os.Open(path)
}

func loopPath(number int) string { return fmt.Sprintf("/dev/loop%d", number) }

// loopNode returns a loop device's file, making it where /dev is a copy that the kernel does not fill.
func loopNode(number int) (string, error) {
	path := loopPath(number)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return path, err
	}
	numbers, err := os.ReadFile(fmt.Sprintf("/sys/block/loop%d/dev", number))
	if err != nil {
		return "", err
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(strings.TrimSpace(string(numbers)), "%d:%d", &major, &minor); err != nil {
		return "", fmt.Errorf("read the device number of %s: %w", path, err)
	}
	if err := unix.Mknod(path, unix.S_IFBLK|0o660, int(unix.Mkdev(major, minor))); err != nil && !errors.Is(err, unix.EEXIST) {
		return "", fmt.Errorf("make %s: %w", path, err)
	}
	return path, nil
}

// Open opens the live Disk with this inode for reading. Loop devices are reused; while the result is
// open, path can name no other disk. The kernel has the inode from the Disk's server, so no user of a
// device can change it.
func Open(path string, inode uint64) (*os.File, error) {
	return openIf(path, func(info *unix.LoopInfo64) bool { return info.Inode == inode })
}

// OpenLabelled is Open for a Disk whose inode is not known. A match proves nothing by itself: whoever
// can write to a loop device can give it any label.
func OpenLabelled(path, label string) (*os.File, error) {
	return openIf(path, func(info *unix.LoopInfo64) bool { return unix.ByteSliceToString(info.File_name[:]) == label })
}

func openIf(path string, matches func(*unix.LoopInfo64) bool) (*os.File, error) {
	loop, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	// This also asks the FUSE server for the file's attributes, so it fails if the server is dead.
	info, err := unix.IoctlLoopGetStatus64(int(loop.Fd()))
	if err == nil && !matches(info) {
		err = errors.New("it serves something else")
	}
	if err != nil {
		_ = loop.Close()
		return nil, fmt.Errorf("%s is not the volume's disk: %w", path, err)
	}
	return loop, nil
}
