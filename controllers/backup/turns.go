package backup

import (
	"context"

	batchv1 "k8s.io/api/batch/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// drive starts a Job in its turn.
func (r *reconciler) drive(ctx context.Context, last workload.Run, task workload.Task) (state.State, error) {
	if !last.Due(task.Goal) {
		return r.Drive(ctx, last, task)
	}
	// The cache may not show the Job that was started last.
	for _, reader := range []client.Reader{r, r.Live} {
		switch busy, err := r.AtWork(ctx, reader); {
		case err != nil:
			return state.State{}, err
		case hasTurn(task.Volume, busy, r.limit):
		case last.Error != "":
			return last.State(), nil
		default:
			return state.Pending("It waits for other backups' Jobs"), nil
		}
	}
	return r.Drive(ctx, last, task)
}

// hasTurn runs a volume's Jobs one after another, so that each builds on the last. A namespace gets half of the limit,
// and counts for no more, so that its slow bucket does not stop the others' backups.
func hasTurn(volume *v1alpha1.ECVolume, busy []*batchv1.Job, limit int) bool {
	share, counts, total := (limit+1)/2, map[string]int{}, 0
	for _, job := range busy {
		if job.Namespace == volume.Namespace && job.Labels[names.VolumeLabel] == volume.Name {
			return false
		}
		if counts[job.Namespace]++; counts[job.Namespace] <= share {
			total++
		}
	}
	return counts[volume.Namespace] < share && total < limit
}
