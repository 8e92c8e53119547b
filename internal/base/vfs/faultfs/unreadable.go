package faultfs

import (
	"slices"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// An InodeFault is the errors that a whole file gives. The zero value is a sound file.
type InodeFault struct {
	Open, Read error
	// Unlink keeps the file from being removed, renamed or replaced, as when ext4 cannot look its inode up.
	Unlink error
}

// BreakInode gives a file a fault in place of any that it had. The fault follows it through renames and power cuts.
func (d *Disk) BreakInode(name string, fault InodeFault) {
	d.withFile(name, func(file *inode) { file.fault = fault })
}

// A SectorFault says how a bad sector takes writes. Its page cannot be read, nor written in part.
type SectorFault int

// The kinds of bad sector.
const (
	// Remappable is sound again once its whole page is written.
	Remappable SectorFault = iota + 1
	// Unwritable takes its whole page into the cache, and then fails the sync.
	Unwritable
)

// BreakSector makes the sector at an offset of a file bad. No other file is ever given that sector.
func (d *Disk) BreakSector(name string, offset int64, fault SectorFault) {
	d.withFile(name, func(file *inode) {
		if file.badSectors == nil {
			file.badSectors = map[int]SectorFault{}
		}
		file.badSectors[int(offset/vfs.PageSize)] = fault
	})
}

// RotBeneathCache flips a stored bit, which only uncached reads see until the power goes.
func (d *Disk) RotBeneathCache(name string, offset int64) {
	d.withFile(name, func(file *inode) { file.stored[offset] ^= 1 })
}

func (d *Disk) withFile(name string, do func(*inode)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if file := d.names[name]; file != nil {
		do(file)
	}
}

func (d *Disk) stuck(name string) error {
	if file := d.names[name]; file != nil {
		return file.fault.Unlink
	}
	return nil
}

func pageSpan(page int) span { return span{page * vfs.PageSize, (page + 1) * vfs.PageSize} }

func (s span) overlaps(other span) bool { return max(s.from, other.from) < min(s.to, other.to) }

func (n *inode) readFault(read span) error {
	for page := range n.badSectors {
		if read.overlaps(pageSpan(page)) && pageSpan(page).from < len(n.cached) {
			return syscall.EIO
		}
	}
	return n.fault.Read
}

func (n *inode) writeFault(written span) error {
	for page := range n.badSectors {
		if bad := pageSpan(page); written.overlaps(bad) && (written.from > bad.from || written.to < min(bad.to, len(n.cached))) {
			return syscall.EIO
		}
	}
	for page, fault := range n.badSectors {
		if fault == Remappable && written.overlaps(pageSpan(page)) {
			delete(n.badSectors, page)
		}
	}
	return nil
}

func (n *inode) syncFault() bool {
	for page, fault := range n.badSectors {
		if fault == Unwritable && slices.ContainsFunc(n.dirty, pageSpan(page).overlaps) {
			return true
		}
	}
	return false
}
