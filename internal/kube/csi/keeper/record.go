package keeper

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// mountsDir has a directory for each engine, with its record, configuration, keys and socket. They are in the node's memory.
const (
	mountsDir  = "mounts"
	recordFile = "record"
	configFile = "config"
	keysDir    = "keys"
	socketFile = "socket"
)

// A record is what the next keeper needs to know of an engine.
type record struct {
	orders.Engine
	Handle     string `json:"handle"`
	VolumeID   string `json:"volumeID"`
	Generation uint32 `json:"generation"`
	// Disk is its name among the holders, once it has one.
	Disk string `json:"disk,omitempty"`
}

func (r record) socket(dir string) engine.Socket { return engine.SocketOf(dir, r.Handle, r.Generation) }

func (r record) home(dir string) string { return filepath.Join(dir, mountsDir, r.socket(dir).Label()) }

func (r record) settings(dir string) engine.Settings {
	return engine.Settings{
		Name: r.Handle, VolumeID: r.VolumeID, Generation: r.Generation,
		Socket: r.socket(dir), ConfigPath: filepath.Join(r.home(dir), configFile), TLSDir: filepath.Join(r.home(dir), keysDir),
	}
}

func (r record) save(dir string) error {
	text, _ := json.Marshal(r) // strings and integers always encode
	return replaceFile(filepath.Join(r.home(dir), recordFile), text)
}

// saveSpec writes the record last, since that says that the rest is there.
func (r record) saveSpec(dir string, spec orders.Spec) error {
	home := r.home(dir)
	if err := replaceKeys(filepath.Join(home, keysDir), spec.Keys); err != nil {
		return err
	}
	if err := replaceFile(filepath.Join(home, configFile), []byte(spec.Config)); err != nil {
		return err
	}
	return r.save(dir)
}

// replaceKeys changes them all at once, since no engine can start with a certificate and another one's key.
func replaceKeys(dir string, keys pki.KeyPair) error {
	next := dir + ".next"
	defer func() { _ = os.RemoveAll(next) }()
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.MkdirAll(next, 0o700)); err != nil {
		return err
	}
	for name, content := range map[string][]byte{names.CAKey: keys.CA, names.CertKey: keys.Cert, names.KeyKey: keys.Key} {
		if err := os.WriteFile(filepath.Join(next, name), content, 0o600); err != nil {
			return err
		}
	}
	return os.NewSyscallError("renameat2", unix.Renameat2(unix.AT_FDCWD, next, unix.AT_FDCWD, dir, unix.RENAME_EXCHANGE))
}

func replaceFile(path string, content []byte) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, content) {
		return nil
	}
	if err := os.WriteFile(path+".next", content, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".next", path)
}

func readRecords(dir string) (records []record, _ error) {
	homes, err := filepath.Glob(filepath.Join(dir, mountsDir, "*"))
	if err != nil {
		return nil, err
	}
	for _, home := range homes {
		var r record
		text, err := os.ReadFile(filepath.Join(home, recordFile))
		if errors.Is(err, fs.ErrNotExist) {
			_ = os.RemoveAll(home)
			continue
		}
		if err == nil {
			err = json.Unmarshal(text, &r)
		}
		if err != nil {
			return nil, err
		}
		records = append(records, r)
	}
	return records, nil
}
