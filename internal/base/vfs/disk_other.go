//go:build !linux

package vfs

import "os"

func disableReadAhead(int) {}

func syncData(f *os.File) error { return f.Sync() }
