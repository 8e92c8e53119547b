package doctor

import (
	"errors"
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func volumeSubject(volume *v1alpha1.ECVolume) subject {
	return subjectOf("ECVolume", volume.Namespace, volume.Name)
}

func checkVolumes(s *Snapshot) (findings []Finding) {
	if s.Elsewhere != nil {
		findings = append(findings, subject("other namespaces").unchecked(s.Elsewhere))
	}
	if err := s.volumesErr(); err != nil {
		findings = append(findings, wholeCluster.unchecked(err))
	}
	watched := s.checkDeployment(operatorComponent).Result == OK
	for i := range s.Volumes.Items {
		finding := checkVolume(&s.Volumes.Items[i])
		if finding.Result == OK && !watched {
			finding = subject(finding.Subject).unchecked(errors.New("its status says healthy, but the operator is not known to keep that up to date"))
		}
		findings = append(findings, finding)
	}
	return findings
}

// checkVolume reports the gravest condition that is false.
func checkVolume(volume *v1alpha1.ECVolume) Finding {
	what, conditions := volumeSubject(volume), volume.Status.Conditions
	see := fmt.Sprintf("See 'kubectl ecvolume status -n %s %s'.", volume.Namespace, volume.Name)
	graveFirst := []string{v1alpha1.ConditionProvisioned, v1alpha1.ConditionReady, v1alpha1.ConditionResponsive}
	for _, kind := range graveFirst {
		// A lack of disks is why a new volume is not ready. For one that works it is only a loss of margin.
		if c := meta.FindStatusCondition(conditions, kind); c != nil && c.Status == metav1.ConditionFalse &&
			(kind != v1alpha1.ConditionProvisioned || volume.Status.VolumeID == "") {
			return what.found(Problem, because("not "+c.Type, c.Message), see)
		}
	}
	for _, c := range conditions {
		if c.Status == metav1.ConditionFalse {
			return what.found(Warning, because("not "+c.Type, c.Message), see)
		}
	}
	for _, c := range conditions {
		if c.Status == metav1.ConditionUnknown {
			return what.found(Unchecked, because("not known to be "+c.Type, c.Message), see)
		}
	}
	if last := volume.Status.LastScrub; last != nil && last.Error != "" {
		return what.found(Warning, because("its last scrub failed", last.Error), see)
	}
	if !meta.IsStatusConditionTrue(conditions, v1alpha1.ConditionReady) {
		return what.unchecked(errors.New("the operator has not reported on it"))
	}
	return what.ok("healthy")
}
