// Package backup copies snapshots to a store and back. docs/backup-format.md has the format, and the argument
// for why any number of backups, restores and deletions may run at once with no lock and no clock.
//
//	Repository   the verbs, over all the volumes at one URL
//	archive      one volume's objects, for one run of a verb
//	uploader     makes a backup, with a revision for each region
//	Reader       restores one
//	verifier     reads all that some backups need
//	collector    removes what none needs
package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

var (
	// ErrNoBackup means that no backup matches a Selector.
	ErrNoBackup = errors.New("no such backup")
	// ErrAmbiguous means that a Selector matches backups of several snapshots.
	ErrAmbiguous = errors.New("several backups match")
	// ErrDeleted means that a backup was deleted while it was being made or read.
	ErrDeleted = errors.New("the backup was deleted meanwhile")
	// ErrDamaged means that an object that a backup needs is damaged.
	ErrDamaged = object.ErrDamaged
	// ErrMissing means that the store says that it does not have an object that a backup needs.
	ErrMissing = errors.New("missing")
	// ErrKey means that the key is not the one that the volume's backups were made with.
	ErrKey = object.ErrKey
)

// isLoss tells what is wrong with an object from a failure to get at it, which says nothing about the object.
func isLoss(err error) bool { return errors.Is(err, ErrDamaged) || errors.Is(err, ErrMissing) }

// Progress is told now and then how many bytes of the total have been passed. It may be nil.
type Progress func(done, total int64)

func (p Progress) atRegion(region int, capacity int64) {
	if p != nil {
		p(min(int64(region)*object.RegionSize, capacity), capacity)
	}
}

// A Repository is the backups at one URL. It is safe for concurrent use.
type Repository struct {
	store store.Store
	key   *object.Key
}

// New returns the repository in a store. A nil key leaves backups unencrypted.
func New(s store.Store, key *object.Key) *Repository { return &Repository{s, key} }

// A Selector picks backups. An empty field picks any.
type Selector struct {
	Snapshot, Volume, ID string
}

func (s Selector) matches(e entry) bool {
	return (s.Snapshot == "" || s.Snapshot == e.Snapshot) && (s.ID == "" || s.ID == e.ID.String())
}

func (s Selector) noMatch() error {
	var words []string
	for _, field := range [][2]string{{"snapshot", s.Snapshot}, {"volume", s.Volume}, {"id", s.ID}} {
		if field[1] != "" {
			words = append(words, fmt.Sprintf("%s %q", field[0], field[1]))
		}
	}
	return fmt.Errorf("%w: none here has %s", ErrNoBackup, cmp.Or(strings.Join(words, " and "), "been made"))
}

// volumes returns the volumes that have a directory, or just the one that is named.
func (r *Repository) volumes(ctx context.Context, only string) (volumes []object.Volume, err error) {
	if only != "" {
		volume := object.Volume(strings.ToLower(only))
		if !volume.Valid() {
			return nil, fmt.Errorf("%q is not a volume's UUID", only)
		}
		return []object.Volume{volume}, nil
	}
	err = r.store.List(ctx, "", func(e store.Entry) {
		if e.Dir && object.Volume(e.Name).Valid() {
			volumes = append(volumes, object.Volume(e.Name))
		}
	})
	slices.Sort(volumes)
	return volumes, err
}

// matching returns a list for each volume that has a match, oldest first.
func (r *Repository) matching(ctx context.Context, selector Selector) (lists [][]entry, err error) {
	volumes, err := r.volumes(ctx, selector.Volume)
	if err != nil {
		return nil, err
	}
	for _, volume := range volumes {
		entries, err := r.archive(volume).entries(ctx)
		if err != nil {
			return nil, err
		}
		if entries = slices.DeleteFunc(entries, func(e entry) bool { return !selector.matches(e) }); len(entries) > 0 {
			lists = append(lists, entries)
		}
	}
	return lists, nil
}

// find returns the backups of one snapshot, oldest first. Those in any state count towards an
// ambiguity, or one volume's backup could stand in for another's that has failed.
func (r *Repository) find(ctx context.Context, selector Selector) ([]entry, error) {
	lists, err := r.matching(ctx, selector)
	if err != nil {
		return nil, err
	}
	found := slices.Concat(lists...)
	if len(found) == 0 {
		return nil, selector.noMatch()
	}
	if len(lists) == 1 && !slices.ContainsFunc(found, func(e entry) bool { return e.SnapshotID != found[0].SnapshotID }) {
		return found, nil
	}
	const shown = 8
	var choices []string
	for _, e := range found[:min(shown, len(found))] {
		choices = append(choices, fmt.Sprintf("id %s of volume %s", e.ID, e.Volume))
	}
	if len(found) > shown {
		choices = append(choices, fmt.Sprintf("and %d more", len(found)-shown))
	}
	return nil, fmt.Errorf("%w: %s", ErrAmbiguous, strings.Join(choices, ", "))
}
