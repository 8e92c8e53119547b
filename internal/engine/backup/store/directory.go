package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

const (
	temporaryPrefix = ".ecvolume-unfinished-"
	// putAttempts allows for sweeps that take a Put's temporary file.
	putAttempts = 10
)

// directory keeps each object in a file. It never removes a directory.
type directory struct {
	root string
	// durable has the directories that this process has made or found, and synced.
	durable sync.Map
}

func openDirectory(root string, create bool) (Store, error) {
	d := &directory{root: filepath.Clean(root)}
	if create {
		if err := makeAll(d.root); err != nil {
			return nil, err
		}
	}
	return d, d.checkRoot()
}

func makeAll(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeAll(filepath.Dir(dir)); err != nil {
		return err
	}
	return makeDurably(dir)
}

// makeDurably also syncs a directory that exists, since whoever made it may not have lived to do so.
func makeDurably(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	parent, err := os.Open(filepath.Dir(dir))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// checkRoot keeps a store that is gone from passing for an empty one.
func (d *directory) checkRoot() error {
	info, err := os.Stat(d.root)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a directory", d.root)
	}
	return err
}

// open gives ErrNotFound for what is absent from a root that is present.
func (d *directory) open(ctx context.Context, name string) (*os.File, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	file, err := os.Open(filepath.Join(d.root, name))
	if errors.Is(err, fs.ErrNotExist) {
		if err = d.checkRoot(); err == nil {
			err = fmt.Errorf("%s: %w", name, ErrNotFound)
		}
	}
	return file, err
}

func (d *directory) prepare(dir string) error {
	if _, done := d.durable.Load(dir); done || dir == d.root {
		return nil
	}
	if err := d.prepare(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := makeDurably(dir); err != nil {
		return err
	}
	d.durable.Store(dir, struct{}{})
	return nil
}

func (d *directory) Put(ctx context.Context, name string, content []byte) (err error) {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	path := filepath.Join(d.root, name)
	if err := d.prepare(filepath.Dir(path)); err != nil {
		return err
	}
	for range putAttempts {
		if err = replaceFile(path, content); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func replaceFile(path string, content []byte) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	temporary := filepath.Join(dir.Name(), temporaryPrefix+rand.Text())
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary)
		return err
	}
	return dir.Sync()
}

func (d *directory) Get(ctx context.Context, name string, p []byte) (int, error) {
	file, err := d.open(ctx, name)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	n, err := file.ReadAt(p, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// inside calls use on a directory, unless there is none.
func (d *directory) inside(ctx context.Context, name string, use func(*os.File) error) error {
	dir, err := d.open(ctx, name)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	defer dir.Close()
	return use(dir)
}

func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d *directory) Delete(ctx context.Context, name string) error {
	return d.inside(ctx, filepath.Dir(name), func(dir *os.File) error {
		if err := locked(ctx, dir, syscall.LOCK_SH, func() error { return remove(filepath.Join(d.root, name)) }); err != nil {
			return err
		}
		return dir.Sync()
	})
}

func (d *directory) List(ctx context.Context, name string, visit func(Entry)) error {
	return d.inside(ctx, name, func(dir *os.File) error {
		names, err := readNames(ctx, dir)
		if err != nil {
			return err
		}
		for _, name := range names {
			if strings.HasPrefix(name, temporaryPrefix) {
				continue
			}
			switch info, err := os.Stat(filepath.Join(dir.Name(), name)); {
			case err == nil:
				visit(Entry{Name: name, Size: info.Size(), Dir: info.IsDir()})
			case errors.Is(err, fs.ErrNotExist):
				visit(Entry{Name: name}) // it was there when the names were read
			default:
				return err
			}
		}
		return nil
	})
}

func (d *directory) Sweep(ctx context.Context, name string) error {
	return d.inside(ctx, name, func(dir *os.File) error {
		names, err := readNames(ctx, dir)
		for _, name := range names {
			if err == nil && strings.HasPrefix(name, temporaryPrefix) {
				err = remove(filepath.Join(dir.Name(), name))
			}
		}
		return err
	})
}
