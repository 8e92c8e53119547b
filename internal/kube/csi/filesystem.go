package csi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	ext4 = "ext4"
	xfs  = "xfs"
)

func run(ctx context.Context, name string, args ...string) ([]byte, error) {
	output, err := exec.CommandContext(ctx, name, args...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(output))
	}
	return output, nil
}

// makeFileSystem overwrites whatever an interrupted attempt left.
func makeFileSystem(ctx context.Context, d *disk, fsType string) (err error) {
	logr.FromContextOrDiscard(ctx).Info("Making a file system on the blank volume")
	if fsType == xfs {
		_, err = run(ctx, "mkfs.xfs", "-q", "-f", "-K", d.Device)
	} else {
		// Without -T, a small volume keeps a small one's tuning however far it grows. Zeroing the inode
		// tables now is only trims; left to the kernel, it is minutes of background flushes.
		_, err = run(ctx, "mkfs.ext4", "-q", "-F", "-m0", "-T", "default", "-E", "nodiscard,lazy_itable_init=0", d.Device)
	}
	return err
}

// existingFileSystem returns the type of the disk's file system, if it is the wanted one.
func (n *node) existingFileSystem(d *disk, wanted string) (string, error) {
	found, err := n.mounter.GetDiskFormat(d.Device)
	switch {
	case err != nil:
		return "", err
	case found != ext4 && found != xfs:
		return "", status.Errorf(codes.FailedPrecondition,
			"the volume holds data but no readable ext4 or xfs file system (found %q), and is never formatted again: use it as a block volume", found)
	case wanted != "" && found != wanted:
		return "", status.Errorf(codes.FailedPrecondition, "the volume holds %s, not %s, and is never formatted again", found, wanted)
	}
	return found, nil
}

// mountOptions puts the defaults first, so that a StorageClass can override them. A volume's owner can
// write its every byte, so the superblock must not be the one to choose errors=panic.
func mountOptions(fsType string, requested []string) []string {
	options := []string{"nodev", "nosuid"}
	switch fsType {
	case ext4:
		options = append(options, "errors=remount-ro")
	case xfs:
		options = append(options, "nouuid") // a dead engine's mount may still be there
	}
	return append(options, requested...)
}

// prepareExt4 checks an unmounted file system, and grows it if this node cannot do so once it is mounted.
func prepareExt4(ctx context.Context, d *disk) error {
	if err := checkExt4(ctx, d, "-p"); err != nil || canGrowMountedExt4() {
		return err
	}
	header, err := run(ctx, "dumpe2fs", "-h", d.Device)
	if err != nil {
		return err
	}
	// resize2fs leaves out a last block group that is too small for its own tables.
	const smallestGroup = 4 << 20
	if size := headerNumber(header, "Block count") * headerNumber(header, "Block size"); size+smallestGroup > d.Capacity {
		return nil
	}
	if err := checkExt4(ctx, d, "-pf"); err != nil {
		return err
	}
	_, err = run(ctx, "resize2fs", d.Device)
	return err
}

func checkExt4(ctx context.Context, d *disk, flags string) error {
	const errorsLeft = 4 // lower codes report what was corrected
	_, err := run(ctx, "e2fsck", flags, d.Device)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() && exit.ExitCode() < errorsLeft {
		return nil
	}
	return err
}

func headerNumber(header []byte, name string) (number int64) {
	if match := regexp.MustCompile(`(?m)^` + name + `: +(\d+)$`).FindSubmatch(header); match != nil {
		number, _ = strconv.ParseInt(string(match[1]), 10, 64)
	}
	return number
}

func canGrowMountedExt4() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_RESOURCE) != 0
}
