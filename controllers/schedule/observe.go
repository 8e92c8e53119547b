package schedule

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// runAnnotation is when the run that made an object was due. Unlike the object's age, it survives a restore.
const runAnnotation = "ecvolume.io/run"

func runOf(object metav1.Object) time.Time {
	run, _ := time.Parse(time.RFC3339, object.GetAnnotations()[runAnnotation])
	return run
}

// metaFor gives the same name each time that a run is tried.
func metaFor(schedule *v1alpha1.ECSchedule, s series, run time.Time) metav1.ObjectMeta {
	sum := sha256.Sum256([]byte(schedule.Name + "/" + s.volume))
	claim := strings.TrimRight(s.claim[:min(len(s.claim), 40)], ".-")
	return metav1.ObjectMeta{
		Namespace:   schedule.Namespace,
		Name:        fmt.Sprintf("%s-%s-%s-%x", schedule.Name, claim, run.UTC().Format("20060102-1504"), sum[:3]),
		Labels:      map[string]string{v1alpha1.ScheduleLabel: schedule.Name, names.VolumeLabel: s.volume},
		Annotations: map[string]string{runAnnotation: run.UTC().Format(time.RFC3339)},
	}
}

func metaOfBackup(snapshot *v1alpha1.ECSnapshot) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Namespace: snapshot.Namespace, Name: snapshot.Name,
		Labels:      map[string]string{v1alpha1.ScheduleLabel: snapshot.Labels[v1alpha1.ScheduleLabel], names.VolumeLabel: snapshot.Spec.Volume},
		Annotations: map[string]string{runAnnotation: snapshot.Annotations[runAnnotation]},
	}
}

// observe returns a series for each PVC that a schedule picks, and the names of those that it cannot look after.
func observe(ctx context.Context, reader client.Reader, schedule *v1alpha1.ECSchedule, selector labels.Selector) (all []series, foreign []string, _ error) {
	var (
		claims    corev1.PersistentVolumeClaimList
		snapshots v1alpha1.ECSnapshotList
		backups   v1alpha1.ECBackupList
	)
	here, own := client.InNamespace(schedule.Namespace), client.MatchingLabels{v1alpha1.ScheduleLabel: schedule.Name}
	if err := cmp.Or(reader.List(ctx, &claims, here, client.MatchingLabelsSelector{Selector: selector}),
		reader.List(ctx, &snapshots, here, own), reader.List(ctx, &backups, here, own)); err != nil {
		return nil, nil, err
	}
	slices.SortFunc(claims.Items, func(a, b corev1.PersistentVolumeClaim) int { return cmp.Compare(a.Name, b.Name) })
	for i := range claims.Items {
		claim := &claims.Items[i]
		if claim.Spec.VolumeName == "" || claim.DeletionTimestamp != nil || claim.Labels[names.ComponentLabel] == names.ShardComponent && claim.Labels[names.ManagedByLabel] == names.ManagedBy {
			continue
		}
		pv, err := state.Find[corev1.PersistentVolume](ctx, reader, "", claim.Spec.VolumeName)
		if err != nil {
			return nil, nil, err
		}
		volume, ours := csi.VolumeOf(cmp.Or(pv, &corev1.PersistentVolume{}))
		switch {
		case ours && volume.Namespace == schedule.Namespace:
			found, err := state.Find[v1alpha1.ECVolume](ctx, reader, volume.Namespace, volume.Name)
			if err != nil {
				return nil, nil, err
			}
			if !slices.ContainsFunc(all, func(s series) bool { return s.volume == volume.Name }) {
				s := series{claim.Name, volume.Name, madeOf(snapshots.Items, volume.Name), madeOf(backups.Items, volume.Name)}
				all = append(all, s.of(cmp.Or(found, &v1alpha1.ECVolume{}).Status.VolumeID))
			}
		case ours || !selector.Empty():
			foreign = append(foreign, claim.Name)
		}
	}
	return all, foreign, nil
}

func madeOf[T any, P interface {
	*T
	client.Object
}](items []T, volume string) (made []*T) {
	for i := range items {
		if item := P(&items[i]); item.GetLabels()[names.VolumeLabel] == volume && item.GetDeletionTimestamp() == nil && !runOf(item).IsZero() {
			made = append(made, item)
		}
	}
	slices.SortFunc(made, func(a, b *T) int { return runOf(P(a)).Compare(runOf(P(b))) })
	return made
}
