package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
)

// A series is what a schedule has made of one volume, the oldest first, and without what is being deleted.
type series struct {
	claim, volume string
	snapshots     []*v1alpha1.ECSnapshot
	backups       []*v1alpha1.ECBackup
}

// A plan is what to do about a series. Every step can be repeated.
type plan struct {
	backUp        *v1alpha1.ECSnapshot
	dropSnapshots []*v1alpha1.ECSnapshot
	dropBackups   []*v1alpha1.ECBackup
}

func isTaken(s *v1alpha1.ECSnapshot) bool  { return s.Status.CreationTime != nil }
func isReady(s *v1alpha1.ECSnapshot) bool  { return state.Of(s.Status.Conditions).IsReady() }
func isComplete(b *v1alpha1.ECBackup) bool { return b.Status.CompletionTime != nil }

func where[T any](items []T, is func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !is(item) })
}

func last[T any](items []*T) *T {
	if len(items) == 0 {
		return nil
	}
	return items[len(items)-1]
}

// of leaves out what was made of an earlier volume of the name. Its backups may be all that is left of that one.
func (s series) of(volumeID string) series {
	s.snapshots = where(s.snapshots, func(snapshot *v1alpha1.ECSnapshot) bool {
		return cmp.Or(snapshot.Status.VolumeID, volumeID) == volumeID
	})
	s.backups = where(s.backups, func(b *v1alpha1.ECBackup) bool { return cmp.Or(b.Status.VolumeID, volumeID) == volumeID })
	return s
}

// wantsSnapshot is false while an earlier one has yet to be taken, so that they do not pile up.
func (s series) wantsSnapshot() bool { return len(where(s.snapshots, isTaken)) == len(s.snapshots) }

func (s series) backupsIn(spec *v1alpha1.ECScheduleSpec) []*v1alpha1.ECBackup {
	return where(s.backups, func(b *v1alpha1.ECBackup) bool { return spec.Backup != nil && b.Spec.Store == spec.Backup.Store })
}

// decide counts only what has succeeded, so that failures never push out the last good ones.
func (s series) decide(spec *v1alpha1.ECScheduleSpec) (p plan) {
	backups, ready := s.backupsIn(spec), where(s.snapshots, isReady)
	complete := where(backups, isComplete)
	var needed []string
	for _, b := range s.backups {
		switch {
		case isComplete(b):
		case slices.Contains(backups, b) && !s.isStuck(b):
			needed = append(needed, b.Spec.Snapshot)
		default:
			p.dropBackups = append(p.dropBackups, b)
		}
	}
	if spec.Backup != nil {
		if newest := last(ready); newest != nil && len(needed) == 0 &&
			!slices.ContainsFunc(s.backups, func(b *v1alpha1.ECBackup) bool { return !runOf(b).Before(runOf(newest)) }) {
			p.backUp = newest
		}
		if base := last(complete); base != nil {
			needed = append(needed, base.Spec.Snapshot)
		}
		p.dropBackups = append(p.dropBackups, complete[:max(0, len(complete)-int(spec.Backup.Keep))]...)
	}
	if len(ready) >= int(spec.KeepSnapshots) {
		older := s.snapshots[:slices.Index(s.snapshots, ready[len(ready)-int(spec.KeepSnapshots)])]
		p.dropSnapshots = where(older, func(old *v1alpha1.ECSnapshot) bool { return !slices.Contains(needed, old.Name) })
	}
	return p
}

// isStuck reports whether a backup's snapshot cannot be read while a newer one can.
func (s series) isStuck(b *v1alpha1.ECBackup) bool {
	ready := where(s.snapshots, isReady)
	return state.Of(b.Status.Conditions).IsFailed() && len(ready) > 0 && runOf(last(ready)).After(runOf(b)) &&
		!slices.ContainsFunc(ready, func(snapshot *v1alpha1.ECSnapshot) bool { return snapshot.Name == b.Spec.Snapshot })
}

// A success is a run's snapshot that is ready or, if the schedule makes backups, backed up.
type success struct {
	name       string
	run, taken time.Time
}

func (s series) lastSuccess(spec *v1alpha1.ECScheduleSpec) (found success) {
	if snapshot := last(where(s.snapshots, isReady)); snapshot != nil && spec.Backup == nil {
		found = success{snapshot.Name, runOf(snapshot), snapshot.Status.CreationTime.Time}
	}
	if backup := last(where(s.backupsIn(spec), isComplete)); backup != nil {
		found = success{backup.Name, runOf(backup), runOf(backup)}
		if snapshot := last(where(s.snapshots, func(snapshot *v1alpha1.ECSnapshot) bool { return snapshot.Name == backup.Name })); snapshot != nil && isTaken(snapshot) {
			found.taken = snapshot.Status.CreationTime.Time
		}
	}
	return found
}

// state says how the series stands after the run that was due last.
func (s series) state(spec *v1alpha1.ECScheduleSpec, lastRun time.Time) state.State {
	newest := last(s.snapshots)
	if newest == nil {
		return state.Pending("PVC %s waits for its first run", s.claim)
	}
	if !s.lastSuccess(spec).run.Before(runOf(newest)) {
		return state.Ready("")
	}
	what, now, run := "ECSnapshot "+newest.Name, state.Of(newest.Status.Conditions), runOf(newest)
	if isReady(newest) && spec.Backup != nil {
		what, now = "ECBackup "+newest.Name, state.Pending("It is about to be made")
	}
	if unfinished := last(where(s.backupsIn(spec), func(b *v1alpha1.ECBackup) bool { return !isComplete(b) })); unfinished != nil && !now.IsFailed() {
		what, now, run = "ECBackup "+unfinished.Name, state.Of(unfinished.Status.Conditions), runOf(unfinished)
	}
	if !now.IsFailed() && run.Before(lastRun) {
		return state.Failed("PVC %s: %s was not done when the next run was due: %s", s.claim, what, now.Message)
	}
	return state.State{Reason: now.Reason, Message: state.Clip("PVC " + s.claim + ": " + what + ": " + now.Message)}
}
