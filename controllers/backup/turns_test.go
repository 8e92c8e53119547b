package backup

import (
	"testing"

	batchv1 "k8s.io/api/batch/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func TestNoNamespaceTakesEveryTurn(t *testing.T) {
	volume := &v1alpha1.ECVolume{}
	volume.Namespace, volume.Name = "a", "data"
	// A letter is a Job in that namespace, and a star one of the volume itself.
	for jobs, want := range map[string]bool{"": true, "*": false, "a": true, "aa": false, "bbbbbbbb": true, "bbc": true, "bbcc": false, "abcd": false} {
		var busy []*batchv1.Job
		for _, letter := range jobs {
			job := &batchv1.Job{}
			if job.Namespace = string(letter); letter == '*' {
				job.Namespace, job.Labels = "a", map[string]string{names.VolumeLabel: "data"}
			}
			busy = append(busy, job)
		}
		if hasTurn(volume, busy, 4) != want {
			t.Errorf("beside %q, want %v", jobs, want)
		}
	}
}
