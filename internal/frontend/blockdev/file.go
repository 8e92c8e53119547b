package blockdev

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/go-logr/logr"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// file is a FUSE file system whose root is one regular file with a Device's bytes.
type file struct {
	fuse.RawFileSystem
	ctx    context.Context
	device Device
	// inode is random, and so tells this file from every other.
	inode     uint64
	log       logr.Logger
	complaint rate.Sometimes
}

func newFile(ctx context.Context, device Device, log logr.Logger) *file {
	return &file{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		ctx:           ctx,
		device:        device,
		inode:         max(rand.Uint64(), 1),
		log:           log,
		complaint:     rate.Sometimes{First: 10, Interval: 10 * time.Second},
	}
}

// do runs one request. Every failure is EIO: the kernel takes ENOSYS or EINVAL from fsync as success.
func (f *file) do(verb string, request func() error) fuse.Status {
	if f.ctx.Err() != nil {
		return fuse.EIO
	}
	if err := request(); err != nil {
		f.complaint.Do(func() { f.log.Error(err, "I/O failed", "request", verb) })
		return fuse.EIO
	}
	return fuse.OK
}

func (f *file) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = fuse.Attr{
		Ino: f.inode, Mode: fuse.S_IFREG | 0o600, Nlink: 1,
		Size: uint64(f.device.Capacity()), Blksize: SectorSize,
	}
	return fuse.OK
}

// StatFs gives the loop device its discard granularity.
func (f *file) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	out.Bsize, out.Frsize = SectorSize, SectorSize
	return fuse.OK
}

func (f *file) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH
	return fuse.OK
}

func (f *file) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	buf = buf[:in.Size]
	if status := f.do("read", func() error { return f.device.Read(f.ctx, buf, int64(in.Offset)) }); !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(buf), fuse.OK
}

func (f *file) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if status := f.do("write", func() error { return f.device.Write(f.ctx, data, int64(in.Offset)) }); !status.Ok() {
		return 0, status
	}
	return uint32(len(data)), fuse.OK
}

func (f *file) Fsync(_ <-chan struct{}, _ *fuse.FsyncIn) fuse.Status {
	return f.do("flush", func() error { return f.device.Flush(f.ctx) })
}

// Fallocate is how the loop device sends discard and write-zeroes.
func (f *file) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0 {
		return fuse.ENOTSUP
	}
	return f.do("trim", func() error { return f.device.Trim(f.ctx, int64(in.Offset), int64(in.Length)) })
}
