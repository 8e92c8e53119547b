package backup

import (
	"context"
	"errors"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// Info describes a backup.
type Info struct {
	ID       object.ID     `json:"id,omitzero"`
	Volume   object.Volume `json:"volumeID,omitempty"`
	Snapshot string        `json:"snapshot,omitempty"`
	State    State         `json:"state,omitempty"`
	object.Description
	// Problem says why the Description is unknown, or what Verify found.
	Problem string `json:"problem,omitempty"`
}

func (e entry) info(description object.Description) Info {
	return Info{ID: e.ID, Volume: e.Volume, Snapshot: e.Snapshot, State: e.state, Description: description}
}

// List returns the backups that match, by volume and then oldest first. It includes those that the key does not open.
func (r *Repository) List(ctx context.Context, selector Selector) ([]Info, error) {
	lists, err := r.matching(ctx, selector)
	if err != nil {
		return nil, err
	}
	entries := slices.Concat(lists...)
	infos := make([]Info, len(entries))
	err = forEach(ctx, entries, func(ctx context.Context, i int, e entry) error {
		description, err := r.archive(e.Volume).description(ctx, e)
		if infos[i] = e.info(description); isLoss(err) || errors.Is(err, ErrKey) {
			infos[i].Problem = err.Error()
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return infos, nil
}
