package faultfs

import (
	"maps"
	"slices"
)

// This file changes a disk behind its process's back, as a person or a faulty file system would. Each change is durable at once.

// Vanish removes a file.
func (d *Disk) Vanish(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.names, name)
	delete(d.durable, name)
	d.unsynced = slices.DeleteFunc(d.unsynced, func(change nameChange) bool { return change.to == name })
}

// Plant adds a file of zeroes, whether or not there is room for it.
func (d *Disk) Plant(name string, size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	file := &inode{cached: make([]byte, size), stored: make([]byte, size)}
	d.names[name], d.durable[name] = file, file
}

// Tamper replaces a file's contents, if it exists, with what edit makes of a copy. Edit must not use the disk.
func (d *Disk) Tamper(name string, edit func(contents []byte) []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if file := d.names[name]; file != nil {
		file.cached = edit(slices.Clone(file.cached))
		file.stored, file.dirty = slices.Clone(file.cached), nil
		// A file that shrinks gives up its sectors, the bad ones too.
		maps.DeleteFunc(file.badSectors, func(page int, _ SectorFault) bool { return pageSpan(page).from >= len(file.cached) })
	}
}

// Shorten cuts a file down to a size.
func (d *Disk) Shorten(name string, size int64) {
	d.Tamper(name, func(contents []byte) []byte { return contents[:min(int(size), len(contents))] })
}
