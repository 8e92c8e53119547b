// Package vfs is the flat directory that a shard keeps its files in.
package vfs

import "io"

// PageSize is the unit in which the kernel reads a file, and so in which a bad sector fails.
const PageSize = 4096

// A Dir is a directory. Creations, renames and removals are durable only after Sync.
type Dir interface {
	List() ([]string, error)
	// Open opens a file for reading.
	Open(name string) (File, error)
	// OpenUncached opens a file for reads that come from the disk, and leave the kernel's cache as it is.
	OpenUncached(name string) (File, error)
	// Update opens an existing file for reading and writing.
	Update(name string) (File, error)
	// Create makes an empty file, in place of any of that name.
	Create(name string) (File, error)
	// Touch makes an empty file, unless there is one of that name.
	Touch(name string) error
	// Size returns a file's size. It fails if the name cannot be opened, or is no regular file.
	Size(name string) (int64, error)
	Rename(from, to string) error
	Remove(name string) error
	Sync() error
	// Free returns how many more bytes fit.
	Free() (int64, error)
	// FileSystem tells the file system from the others of its machine. It is zero if that is not known.
	FileSystem() uint64
	Close() error
}

// A File is an open file. Writes are durable only after Sync.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}
