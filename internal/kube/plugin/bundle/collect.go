package bundle

import (
	"context"
	"fmt"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// A collection is the objects that have to do with ecvolume. It has no Secret, no ConfigMap and no application's pod.
type collection struct {
	// objects are by the plural of their kind.
	objects map[string][]client.Object
	// involved are the objects whose Events are wanted.
	involved map[types.UID]bool
	// mounting are the applications' pods. Of their Events only those about volumes are wanted: a probe's can quote its output.
	mounting map[types.UID]bool
	// pods are those whose logs are wanted.
	pods    []corev1.Pod
	missing []string
}

// object is a pointer to a Kubernetes object of type T.
type object[T any] interface {
	*T
	client.Object
}

// add takes the objects of a listing for which wanted is true, or all if it is nil, and returns them.
func add[T any, P object[T]](c *collection, kind string, listing doctor.Listing[T], wanted func(P) bool) (taken []T) {
	c.note(kind, listing.Err)
	for i := range listing.Items {
		if item := P(&listing.Items[i]); !c.involved[item.GetUID()] && (wanted == nil || wanted(item)) {
			c.objects[kind], c.involved[item.GetUID()], taken = append(c.objects[kind], item), true, append(taken, *item)
		}
	}
	return taken
}

func collect(ctx context.Context, source Source) *collection {
	c, seen := &collection{objects: map[string][]client.Object{}, involved: map[types.UID]bool{}, mounting: map[types.UID]bool{}}, source.Seen
	c.note("ecvolumes of other namespaces", seen.Elsewhere)
	add(c, "ecvolumes", seen.Volumes, nil)
	add(c, "deployments", seen.Deployments, nil)
	add(c, "daemonsets", seen.DaemonSets, nil)
	add(c, "nodes", seen.Nodes, nil)
	add(c, "csinodes", seen.CSINodes, nil)
	add(c, "storageclasses", seen.Classes, nil)
	add(c, "csidrivers", seen.Drivers, func(driver *storagev1.CSIDriver) bool { return driver.Name == names.Driver })
	add(c, "volumeattachments", doctor.List[storagev1.VolumeAttachment](ctx, source, &storagev1.VolumeAttachmentList{}),
		func(attachment *storagev1.VolumeAttachment) bool { return attachment.Spec.Attacher == names.Driver })
	c.pods = add(c, "pods", seen.SystemPods, nil)
	var bound []string
	for _, namespace := range seen.Namespaces() {
		for _, claim := range c.addNamespace(ctx, source, namespace) {
			bound = append(bound, claim.Spec.VolumeName)
		}
	}
	add(c, "persistentvolumes", seen.PVs, func(pv *corev1.PersistentVolume) bool {
		return pv.Spec.CSI != nil && pv.Spec.CSI.Driver == names.Driver || slices.Contains(bound, pv.Name)
	})
	// The Events of objects that have no namespace are in the default one.
	namespaces := append(seen.Namespaces(), corev1.NamespaceDefault)
	slices.Sort(namespaces)
	for _, namespace := range slices.Compact(namespaces) {
		add(c, "events", doctor.List[corev1.Event](ctx, source, &corev1.EventList{}, client.InNamespace(namespace)),
			c.wantsEvent)
	}
	return c
}

// addNamespace returns the PVCs that it took.
func (c *collection) addNamespace(ctx context.Context, source Source, namespace string) []corev1.PersistentVolumeClaim {
	in, managed := client.InNamespace(namespace), client.MatchingLabels{names.ManagedByLabel: names.ManagedBy}
	add(c, "resourcequotas", source.Seen.Quotas[namespace], nil)
	add(c, "limitranges", doctor.List[corev1.LimitRange](ctx, source, &corev1.LimitRangeList{}, in), nil)
	add(c, "ecsnapshots", doctor.List[v1alpha1.ECSnapshot](ctx, source, &v1alpha1.ECSnapshotList{}, in), nil)
	add(c, "ecbackups", doctor.List[v1alpha1.ECBackup](ctx, source, &v1alpha1.ECBackupList{}, in), nil)
	add(c, "ecschedules", doctor.List[v1alpha1.ECSchedule](ctx, source, &v1alpha1.ECScheduleList{}, in), nil)
	add(c, "jobs", doctor.List[batchv1.Job](ctx, source, &batchv1.JobList{}, in, managed), nil)
	add(c, "poddisruptionbudgets", doctor.List[policyv1.PodDisruptionBudget](ctx, source, &policyv1.PodDisruptionBudgetList{}, in, managed), nil)

	var mountable []string
	claims := add(c, "persistentvolumeclaims", doctor.List[corev1.PersistentVolumeClaim](ctx, source, &corev1.PersistentVolumeClaimList{}, in),
		func(claim *corev1.PersistentVolumeClaim) bool {
			class := storage.Class(source.Seen.Classes.Items, claim.Spec.StorageClassName)
			if class != nil && class.Provisioner == names.Driver {
				mountable = append(mountable, claim.Name)
				return true
			}
			return claim.Labels[names.ManagedByLabel] == names.ManagedBy
		})
	pods := doctor.List[corev1.Pod](ctx, source, &corev1.PodList{}, in)
	c.pods = append(c.pods, add(c, "pods", pods, func(pod *corev1.Pod) bool { return pod.Labels[names.ManagedByLabel] == names.ManagedBy })...)
	for i := range pods.Items {
		c.mounting[pods.Items[i].UID] = storage.Uses(&pods.Items[i], mountable...)
	}
	return claims
}

func (c *collection) wantsEvent(event *corev1.Event) bool {
	aboutVolumes := strings.Contains(event.ReportingController+event.Source.Component, "ecvolume") ||
		slices.Contains([]string{"FailedAttachVolume", "FailedMount", "FailedMapVolume", "FailedScheduling"}, event.Reason)
	return c.involved[event.InvolvedObject.UID] || c.mounting[event.InvolvedObject.UID] && aboutVolumes
}

// note records a failure to read something, and reports whether there was none.
func (c *collection) note(what string, err error) bool {
	if err != nil {
		c.missing = append(c.missing, fmt.Sprintf("%s: %v\n", what, err))
	}
	return err == nil
}
