package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A Verification is what Verify found.
type Verification struct {
	// Backups has a Problem for each that is bad. One that is unfinished has none, and is not checked.
	Backups      []Info `json:"backups"`
	FetchedBytes int64  `json:"fetchedBytes"`
}

// Verify reads and checks all that the matching backups need, and what they share only once.
// It fails if one of them is bad, or if none is complete.
func (r *Repository) Verify(ctx context.Context, selector Selector, progress Progress) (result Verification, err error) {
	lists, err := r.matching(ctx, selector)
	if err != nil {
		return result, err
	}
	var problems []error
	complete := 0
	for _, entries := range lists {
		v := &verifier{archive: r.archive(entries[0].Volume), entries: entries, problems: make([]error, len(entries))}
		infos, err := v.run(ctx, progress)
		if result.FetchedBytes += v.archive.fetched.Load(); err != nil {
			return result, err
		}
		for i, e := range entries {
			if e.state == Complete {
				complete++
			}
			if v.problems[i] != nil {
				infos[i].Problem = v.problems[i].Error()
				problems = append(problems, fmt.Errorf("%s: %w", e, v.problems[i]))
			}
		}
		result.Backups = append(result.Backups, infos...)
	}
	switch {
	case len(lists) == 0:
		return result, selector.noMatch()
	case len(problems) > 0:
		return result, fmt.Errorf("%d of %d backups are bad; the first is %w", len(problems), len(result.Backups), problems[0])
	case complete == 0:
		return result, lists[0][0].restorable()
	}
	return result, nil
}

// rootWindow is how many entries of roots a verifier holds, over all its backups.
const rootWindow = 2 << 20

// A verifier checks some backups of one volume, a window of regions at a time.
type verifier struct {
	archive *archive
	entries []entry

	mu sync.Mutex
	// problems has the first that was found for each entry.
	problems []error
}

func (v *verifier) blame(i int, problem error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.problems[i] = cmp.Or(v.problems[i], problem)
}

func (v *verifier) run(ctx context.Context, progress Progress) ([]Info, error) {
	infos, largest := make([]Info, len(v.entries)), object.Description{}
	for i, e := range v.entries {
		// The first record is no longer needed, but damage to it says something of the store.
		record, err := v.archive.record(ctx, e.Record(object.BegunKind))
		if err == nil && e.state == Complete {
			record.Description, err = v.archive.description(ctx, e)
		}
		switch infos[i] = e.info(record.Description); {
		case e.state == Deleting:
			v.blame(i, errHalfDeleted)
		case isLoss(err):
			v.blame(i, err)
		case err != nil:
			return nil, err
		}
		largest.Capacity = max(largest.Capacity, record.Capacity)
	}
	window := max(1, rootWindow/len(v.entries))
	for first := 0; first < largest.Regions(); first += window {
		roots, err := v.roots(ctx, first, min(window, largest.Regions()-first))
		if err != nil {
			return nil, err
		}
		if err := v.checkWindow(ctx, first, roots, func(region int) { progress.atRegion(region, largest.Capacity) }); err != nil {
			return nil, err
		}
	}
	for i, e := range v.entries {
		v.problems[i] = v.archive.explain(ctx, e.Label, v.problems[i])
	}
	return infos, nil
}

// roots returns, for each region of the window in turn, the maker of each entry's leaf.
func (v *verifier) roots(ctx context.Context, first, count int) ([]object.ID, error) {
	makers := make([]object.ID, count*len(v.entries))
	for i, e := range v.entries {
		if e.state != Complete || v.problems[i] != nil {
			continue
		}
		record, err := v.archive.record(ctx, e.record())
		if isLoss(err) {
			v.blame(i, err)
		} else if err != nil {
			return nil, err
		}
		for region := first; region < min(first+count, len(record.Root)); region++ {
			makers[(region-first)*len(v.entries)+i] = record.Root[region]
		}
	}
	return makers, nil
}

func (v *verifier) checkWindow(ctx context.Context, first int, roots []object.ID, reached func(region int)) error {
	return inParallel(ctx, func(ctx context.Context, start func(func() error) bool) error {
		for i := range len(roots) / len(v.entries) {
			makers := roots[i*len(v.entries):][:len(v.entries)]
			if reached(first + i); slices.Max(makers) != 0 && !start(func() error { return v.checkRegion(ctx, first+i, makers) }) {
				break
			}
		}
		return nil
	})
}

func (v *verifier) checkRegion(ctx context.Context, region int, makers []object.ID) error {
	check := regionCheck{v.archive, region, map[object.ID]packCheck{}}
	leaves := map[object.ID]error{0: nil}
	for i, maker := range makers {
		err, checked := leaves[maker]
		if !checked {
			err = check.leaf(ctx, maker)
			leaves[maker] = err
		}
		if isLoss(err) {
			v.blame(i, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
