package keeper

import (
	"cmp"
	"context"
	"crypto/hpke"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
)

// maxEndedBytes keeps a report within an annotation.
const maxEndedBytes = 400

var (
	errYielded   = errors.New("another keeper takes over")
	errAbandoned = errors.New("it was abandoned")
	errLost      = errors.New("the pods that held its disk on the node all ended, or it had no engine for longer than its deadline")
)

// A term is one keeper's time of running the node's engines.
type term struct {
	dir    string
	holder *holder
	log    logr.Logger
	began  int64
	key    hpke.PrivateKey

	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	mu      sync.Mutex
	engines map[orders.EngineID]*kept
	obeyed  string
}

// A kept is an engine of a term, running or ended.
type kept struct {
	record
	*mount
	stop    context.CancelFunc
	abandon context.CancelCauseFunc
}

// beginTerm carries on with what the last keeper had.
func beginTerm(ctx context.Context, dir string, holder *holder, log logr.Logger) (*term, error) {
	key, err := orders.NewKey()
	if err != nil {
		return nil, err
	}
	records, err := readRecords(dir)
	if err := cmp.Or(err, holder.sync()); err != nil {
		return nil, err
	}
	t := &term{dir: dir, holder: holder, log: log, began: time.Now().UnixNano(), key: key, engines: map[orders.EngineID]*kept{}}
	t.life, t.end = context.WithCancelCause(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range records {
		t.start(r)
	}
	return t, nil
}

// yield kills the engines, and leaves their disks to the next term.
func (t *term) yield() {
	t.end(errYielded)
	t.running.Wait()
}

// start needs mu held.
func (t *term) start(r record) {
	life, abandon := context.WithCancelCause(t.life)
	stopped, stop := context.WithCancel(context.WithoutCancel(life))
	k := &kept{r, &mount{
		Settings: r.settings(t.dir), private: engine.Socket(filepath.Join(r.home(t.dir), socketFile)), log: t.log.WithValues("volume", r.Handle),
	}, stop, abandon}
	if t.engines[r.ID] = k; r.Ended != "" {
		t.noteEnd(k, errors.New(r.Ended))
		return
	}
	t.running.Go(func() {
		err := t.run(life, stopped, k, r.Disk)
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.life.Err() == nil {
			t.noteEnd(k, cmp.Or(err, errors.New("its disk was released")))
		}
	})
}

func (t *term) run(life, stop context.Context, k *kept, name string) error {
	if name != "" {
		disk := t.holder.get(name)
		if disk == nil {
			return errLost
		}
		return k.run(life, stop, disk, nil)
	}
	disk, err := blockdev.NewDisk(k.Socket.Label())
	if err != nil {
		return err
	}
	name = diskName(k.Socket.Label(), disk.Inode())
	defer func() {
		if t.holder.get(name) == nil {
			disk.Close()
		}
	}()
	return k.run(life, stop, disk, func() error {
		t.mu.Lock()
		k.Disk, k.Ready = name, true
		err := errors.Join(k.save(t.dir), t.holder.add(name, disk))
		if t.mu.Unlock(); err == nil {
			t.holder.awaitCopy(life, name)
		}
		return err
	})
}

// noteEnd needs mu held.
func (t *term) noteEnd(k *kept, cause error) {
	k.Ended = strings.ToValidUTF8(cause.Error()[:min(len(cause.Error()), maxEndedBytes)], "")
	k.log.Info("The volume is served no more", "reason", cause.Error())
	k.stop()
	k.abandon(cause)
	if err := k.save(t.dir); err != nil {
		k.log.Error(err, "Cannot record the end of an engine")
	}
	if _ = os.Remove(string(k.Socket)); k.Disk != "" {
		t.holder.remove(k.Disk)
	}
}

// obey can be given the same orders again and again. Some take more than one call.
func (t *term) obey(text string) (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	given := orders.Decode[orders.Orders](text)
	if given.Term != t.began {
		return nil
	}
	for id, k := range t.engines {
		stop, abandon := slices.Contains(given.Stop, id), slices.Contains(given.Abandon, id)
		switch {
		case k.Ended != "" && (stop || abandon):
			delete(t.engines, id)
			err = errors.Join(err, os.RemoveAll(k.home(t.dir)))
		case abandon:
			k.abandon(errAbandoned)
		case stop:
			k.stop()
		}
	}
	for _, sealed := range given.Run {
		// An engine that is to stop still follows its shards, but is not started again.
		if t.engines[sealed.ID] != nil || !slices.Contains(given.Stop, sealed.ID) && !slices.Contains(given.Abandon, sealed.ID) {
			err = errors.Join(err, t.take(sealed))
		}
	}
	t.obeyed = orders.Digest(text)
	return err
}

// take needs mu held.
func (t *term) take(sealed orders.Sealed) error {
	k := t.engines[sealed.ID]
	if k != nil && k.Spec == sealed.Digest {
		return nil
	}
	spec, err := sealed.Open(t.key)
	if err != nil {
		return err
	}
	if k != nil {
		changed := k.record
		changed.Spec = sealed.Digest
		if err = changed.saveSpec(t.dir, spec); err == nil {
			k.record = changed
		}
		return err
	}
	r := record{Engine: orders.Engine{ID: sealed.ID, Spec: sealed.Digest}, Handle: spec.Handle, VolumeID: spec.VolumeID, Generation: spec.Generation}
	for _, other := range t.engines {
		// That of an earlier ECVolume of this name, which has to stop first.
		if other.Socket == r.socket(t.dir) {
			return nil
		}
	}
	if err = r.saveSpec(t.dir, spec); err == nil {
		t.start(r)
	}
	return err
}

func (t *term) report() orders.Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	report := orders.Report{Term: t.began, Key: t.key.PublicKey().Bytes(), Obeyed: t.obeyed}
	for _, id := range slices.Sorted(maps.Keys(t.engines)) {
		report.Engines = append(report.Engines, t.engines[id].Engine)
	}
	return report
}

// mounts returns the latest generation of each volume that has an engine running.
func (t *term) mounts() []*mount {
	t.mu.Lock()
	defer t.mu.Unlock()
	latest := map[string]*mount{}
	for _, k := range t.engines {
		if other := latest[k.Name]; k.Ended == "" && (other == nil || other.Generation < k.Generation) {
			latest[k.Name] = k.mount
		}
	}
	return slices.Collect(maps.Values(latest))
}
