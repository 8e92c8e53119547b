package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

// A State says which of a backup's two records exist.
type State string

const (
	// Unfinished has only begun: it is running, or was killed.
	Unfinished State = "Unfinished"
	// Complete has both records, and is the only state that can be restored.
	Complete State = "Complete"
	// Deleting has lost the record of its beginning, which is never written again.
	Deleting State = "Deleting"
)

// An entry is what a listing says of a backup.
type entry struct {
	object.Label
	state State
}

// record returns the name of the latest record that it has.
func (e entry) record() string {
	if e.state == Unfinished {
		return e.Record(object.BegunKind)
	}
	return e.Record(object.DoneKind)
}

func (e entry) String() string { return fmt.Sprintf("backup %s of snapshot %s", e.ID, e.Snapshot) }

var errHalfDeleted = errors.New("it is being deleted, or has lost its first record")

// restorable explains any state but Complete.
func (e entry) restorable() error {
	switch e.state {
	case Unfinished:
		return fmt.Errorf("%s is unfinished: it is still running, or was interrupted", e)
	case Deleting:
		return fmt.Errorf("%s: %w", e, errHalfDeleted)
	}
	return nil
}

// attempts bounds each retry that only another backup's or deletion's progress can cause.
const attempts = 20

var errBusy = errors.New("the volume's backups keep changing: try again")

// entries returns the volume's backups, oldest first. It lists until two listings agree, since a
// single one could pass a record just before it is made, and take a new backup for one being deleted.
func (a *archive) entries(ctx context.Context) ([]entry, error) {
	var last map[object.Label]State
	for range attempts {
		states, err := a.listRecords(ctx)
		if err != nil {
			return nil, err
		}
		if last == nil || !maps.Equal(last, states) {
			last = states
			continue
		}
		entries := make([]entry, 0, len(states))
		for label, state := range states {
			entries = append(entries, entry{label, state})
		}
		slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(a.ID, b.ID) })
		return entries, nil
	}
	return nil, errBusy
}

func (a *archive) listRecords(ctx context.Context) (map[object.Label]State, error) {
	states := map[object.Label]State{}
	err := a.store.List(ctx, a.volume.Records(), func(e store.Entry) {
		label, kind, ok := a.volume.ParseRecord(e.Name)
		if !ok {
			return
		}
		alone := Deleting
		if kind == object.BegunKind {
			alone = Unfinished
		}
		if before, seen := states[label]; seen && before != alone {
			states[label] = Complete
		} else {
			states[label] = alone
		}
	})
	return states, err
}

// checkBegun gives ErrDeleted if a backup's deletion has begun.
func (a *archive) checkBegun(ctx context.Context, label object.Label) error {
	_, err := a.store.Get(ctx, label.Record(object.BegunKind), make([]byte, 1))
	if errors.Is(err, store.ErrNotFound) {
		return ErrDeleted
	}
	return err
}

// explain blames a loss on a deletion, if there was one.
func (a *archive) explain(ctx context.Context, label object.Label, err error) error {
	if isLoss(err) && errors.Is(a.checkBegun(ctx, label), ErrDeleted) {
		return ErrDeleted
	}
	return err
}
