//go:build !linux

package vfs

import "os"

func disableReadAhead(int) {}

func syncData(f *os.File) error { return f.Sync() }

// OpenUncached reads through the cache here: shards are run on Linux.
func (d *diskDir) OpenUncached(name string) (File, error) { return d.Open(name) }
