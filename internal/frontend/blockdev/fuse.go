package blockdev

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// This file speaks FUSE, for a file system whose root is one regular file. A library's server cannot take over from a dead one.

const (
	maxRequestBytes = 1 << 20
	// maxRequests is all that the loop device's queue splits into. At the limit its worker would stop, with reads behind it.
	maxRequests = 256
)

// The opcodes of linux/fuse.h, and one that it lacks.
const (
	opNone        = 0
	opForget      = 2
	opGetAttr     = 3
	opOpen        = 14
	opRead        = 15
	opWrite       = 16
	opStatFS      = 17
	opRelease     = 18
	opFsync       = 20
	opFlush       = 25
	opInit        = 26
	opInterrupt   = 36
	opDestroy     = 38
	opBatchForget = 42
	opFallocate   = 43
)

// A request is the shared memory that the kernel's message begins. Its length is zero if there is none.
type request []byte

func (r request) length() uint32         { return at[atomic.Uint32](r).Load() }
func (r request) header() *fuse.InHeader { return at[fuse.InHeader](r) }

func (r request) erase() {
	at[atomic.Uint32](r).Store(0)
	r.header().Unique = 0
}

func (r request) copyTo(slot request) {
	const lengthBytes = 4
	copy(slot[lengthBytes:], r[lengthBytes:r.length()])
	at[atomic.Uint32](slot).Store(r.length())
}

func (r request) written() (data []byte, offset int64) {
	in := at[fuse.WriteIn](r)
	return r[unsafe.Sizeof(*in):][:in.Size], int64(in.Offset)
}

// isTrim tells a discard or a write of zeroes from an allocation.
func (r request) isTrim() bool {
	return r.header().Opcode == opFallocate && at[fuse.FallocateIn](r).Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0
}

func (r request) trimmed() (offset, length int64) {
	in := at[fuse.FallocateIn](r)
	return int64(in.Offset), int64(in.Length)
}

// A connection is an open /dev/fuse.
type connection int

// answer may be repeated: the kernel refuses a second, and never uses an id again.
func (c connection) answer(r request, errno unix.Errno, body []byte) {
	if errno != 0 {
		body = nil
	}
	out := fuse.OutHeader{Status: -int32(errno), Unique: r.header().Unique}
	out.Length = uint32(unsafe.Sizeof(out)) + uint32(len(body))
	for {
		if _, err := unix.Writev(int(c), [][]byte{bytesOf(&out), body}); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// awaitsAnswer is false for a request that the kernel could not copy whole. It asks by answering the request's interrupt.
func (c connection) awaitsAnswer(r request) bool {
	const interruptBit = 1
	out := fuse.OutHeader{Unique: r.header().Unique | interruptBit}
	out.Length = uint32(unsafe.Sizeof(out))
	_, err := unix.Write(int(c), bytesOf(&out))
	return !errors.Is(err, unix.ENOENT)
}

// extend tells the kernel the file's new size, which older loop drivers do not ask for. It does so by putting a last byte
// in the page cache, which direct I/O never reads.
func (c connection) extend(size int64) error {
	const notifyStore = 4
	notice := struct {
		fuse.OutHeader
		fuse.NotifyStoreOut
	}{fuse.OutHeader{Status: notifyStore}, fuse.NotifyStoreOut{Nodeid: fuse.FUSE_ROOT_ID, Offset: uint64(size - 1), Size: 1}}
	notice.Length = uint32(unsafe.Sizeof(notice)) + 1
	_, err := unix.Write(int(c), append(bytesOf(&notice), 0))
	return err
}

// answerAtOnce takes what needs no Device.
func (c connection) answerAtOnce(r request, h *header) {
	switch r.header().Opcode {
	case opInit:
		c.answer(r, 0, bytesOf(greet(at[fuse.InitIn](r))))
	case opGetAttr:
		c.answer(r, 0, bytesOf(&fuse.AttrOut{Attr: fuse.Attr{
			Ino: h.inode, Mode: fuse.S_IFREG | 0o600, Nlink: 1, Size: uint64(h.capacity.Load()), Blksize: SectorSize,
		}}))
	case opStatFS:
		// This gives the loop device its discard granularity.
		c.answer(r, 0, bytesOf(&fuse.StatfsOut{Bsize: SectorSize, Frsize: SectorSize}))
	case opOpen:
		c.answer(r, 0, bytesOf(&fuse.OpenOut{OpenFlags: fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH}))
	case opFlush, opRelease, opDestroy:
		c.answer(r, 0, nil)
	case opFallocate:
		c.answer(r, unix.ENOTSUP, nil)
	case opForget, opBatchForget, opInterrupt:
	default:
		c.answer(r, unix.ENOSYS, nil)
	}
}

func greet(in *fuse.InitIn) *fuse.InitOut {
	const major, minor = 7, 31
	out := &fuse.InitOut{
		Major: major, Minor: min(minor, in.Minor), MaxReadAhead: in.MaxReadAhead,
		Flags:         in.Flags & (fuse.CAP_ASYNC_READ | fuse.CAP_BIG_WRITES | fuse.CAP_ASYNC_DIO | fuse.CAP_MAX_PAGES | fuse.CAP_INIT_EXT),
		MaxBackground: maxRequests, CongestionThreshold: maxRequests,
		MaxWrite: maxRequestBytes, MaxPages: uint16(maxRequestBytes / os.Getpagesize()),
	}
	// A node's default is meant for servers that hang, and would end a wait for shards. The most is 18 hours.
	if timeoutSetting("default") > 0 {
		out.Flags2, out.RequestTimeout = fuse.CAP_REQUEST_TIMEOUT>>32, math.MaxUint16
	}
	return out
}

// KernelTimeout returns how long the node lets any FUSE request wait before it fails the whole disk, or zero for ever.
func KernelTimeout() time.Duration {
	if most := timeoutSetting("max"); most > 0 || timeoutSetting("default") == 0 {
		return most
	}
	return math.MaxUint16 * time.Second
}

func timeoutSetting(kind string) time.Duration {
	text, _ := os.ReadFile("/proc/sys/fs/fuse/" + kind + "_request_timeout") // older kernels have none
	seconds, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return time.Duration(seconds) * time.Second
}

// mountDetached mounts the file system nowhere, so there is no mount to leave behind. It ends with the file's last reference.
func mountDetached(c connection) (root int, err error) {
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, os.NewSyscallError("fsopen", err)
	}
	defer func() { _ = unix.Close(config) }()
	for key, value := range map[string]string{
		"subtype":  "ecvolume",
		"fd":       strconv.Itoa(int(c)),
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
