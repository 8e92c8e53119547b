// Package waits tells users, by Events on their own PVCs and pods, what those wait for.
package waits

import (
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// A Wait is the reason and the words of an Event.
type Wait struct {
	Reason, Message string
	// Routine waits end by themselves, and are no warning.
	Routine bool
}

var routineReasons = []string{"Provisioning", "Starting", "Resizing", v1alpha1.ReasonCopying}

// Of returns a wait for each reason why one of a volume's conditions is false. Routine ones would bury a trouble,
// so the first of them is returned only if there is nothing else.
func Of(volume *v1alpha1.ECVolume, conditions ...string) []Wait {
	var troubles, routine []Wait
	for _, kind := range conditions {
		condition := meta.FindStatusCondition(volume.Status.Conditions, kind)
		if condition == nil || condition.Status != metav1.ConditionFalse {
			continue
		}
		wait := Wait{condition.Reason, "ECVolume " + volume.Name + ": " + condition.Message, slices.Contains(routineReasons, condition.Reason)}
		switch {
		case wait.Routine:
			routine = append(routine, wait)
		case !slices.ContainsFunc(troubles, func(w Wait) bool { return w.Reason == wait.Reason }):
			troubles = append(troubles, wait)
		}
	}
	if len(troubles) == 0 && len(routine) > 0 {
		return routine[:1]
	}
	return troubles
}
