package doctor

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/util/version"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// The values of names.ComponentLabel in the installation.
const (
	operatorComponent   = "operator"
	controllerComponent = "csi-controller"
	nodeComponent       = "csi-node"
)

const install = "Install ecvolume, or apply its manifest or chart again."

// oldestKubernetes is also the chart's kubeVersion.
var oldestKubernetes = version.MajorMinor(1, 30)

func checkVersion(s *Snapshot) []Finding {
	text := "Kubernetes " + s.Version.GitVersion
	switch running, err := version.ParseGeneric(s.Version.GitVersion); {
	case err != nil:
		return []Finding{wholeCluster.unchecked(err)}
	case running.LessThan(oldestKubernetes):
		return []Finding{wholeCluster.found(Problem, text+" is too old", fmt.Sprintf("Upgrade to %s or later.", oldestKubernetes))}
	}
	return []Finding{wholeCluster.ok(text)}
}

func checkInstallation(s *Snapshot) []Finding {
	return []Finding{
		present("CRD ecvolumes.ecvolume.io", !meta.IsNoMatchError(s.Volumes.Err), s.volumesErr()),
		present(subjectOf("CSIDriver", "", names.Driver), named(s.Drivers.Items, names.Driver) != nil, s.Drivers.Err),
		s.checkDaemonSet(nodeComponent), s.checkDaemonSet(names.EnginesComponent),
		s.checkDeployment(operatorComponent), s.checkDeployment(controllerComponent),
	}
}

// volumesErr is why the volumes are unknown. Without the CRD it is known that there are none.
func (s *Snapshot) volumesErr() error {
	if meta.IsNoMatchError(s.Volumes.Err) {
		return nil
	}
	return s.Volumes.Err
}

func present(what subject, found bool, err error) Finding {
	switch {
	case err != nil:
		return what.unchecked(err)
	case !found:
		return what.found(Problem, "not installed", install)
	}
	return what.ok("installed")
}

func (s *Snapshot) checkDaemonSet(name string) Finding {
	return present(subject(name), component(s.DaemonSets.Items, name) != nil, s.DaemonSets.Err)
}

func (s *Snapshot) checkDeployment(name string) Finding {
	what, deployment := subject(name), component(s.Deployments.Items, name)
	switch {
	case deployment == nil:
		return present(what, false, s.Deployments.Err)
	case deployment.Status.AvailableReplicas > 0:
		return what.ok("running")
	}
	var why string
	if pod := component(s.SystemPods.Items, name); pod != nil {
		why = s.podTrouble(pod)
	}
	for _, condition := range deployment.Status.Conditions {
		if condition.Type == appsv1.DeploymentReplicaFailure && condition.Status == corev1.ConditionTrue {
			why = condition.Message
		}
	}
	return what.found(Problem, because("no pod is available", why),
		fmt.Sprintf("See 'kubectl describe -n %s deployment %s'.", deployment.Namespace, deployment.Name))
}

func because(what, why string) string {
	if why == "" {
		return what
	}
	return what + ": " + why
}

func containersReady(pod *corev1.Pod) bool {
	for _, condition := range pod.Status.Conditions {
		if condition.Type == corev1.ContainersReady {
			return condition.Status == corev1.ConditionTrue && pod.DeletionTimestamp == nil
		}
	}
	return false
}

// podTrouble gives a container's last words, or else what the kubelet or the scheduler said of the pod.
func (s *Snapshot) podTrouble(pod *corev1.Pod) string {
	var waiting string
	for _, container := range pod.Status.ContainerStatuses {
		if container.Ready {
			continue
		}
		if ended := cmp.Or(container.State.Terminated, container.LastTerminationState.Terminated); ended != nil && ended.Message != "" {
			words := strings.TrimSpace(ended.Message)
			return words[strings.LastIndexByte(words, '\n')+1:]
		}
		if state := container.State.Waiting; state != nil {
			waiting = cmp.Or(waiting, state.Message)
		}
	}
	return cmp.Or(waiting, s.lastWarning("Pod", pod.Name))
}

func (s *Snapshot) lastWarning(kind, name string) (message string) {
	var latest time.Time
	for i := range s.SystemEvents.Items {
		event := &s.SystemEvents.Items[i]
		when := cmp.Or(event.LastTimestamp.Time, event.CreationTimestamp.Time)
		if event.InvolvedObject.Kind == kind && event.InvolvedObject.Name == name && !when.Before(latest) {
			latest, message = when, event.Message
		}
	}
	return message
}
