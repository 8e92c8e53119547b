package ecvolume

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// tearDown carries out the deletion policy. It waits for nothing to disappear, since a dead node's pod never does.
func (p *pass) tearDown(ctx context.Context) error {
	p.operator.forget(p.key)
	if !controllerutil.ContainsFinalizer(p.volume, names.ShardsFinalizer) {
		return nil
	}
	// The cache may not show a PVC that the last pass made, and nothing would come back for it.
	p.claims = corev1.PersistentVolumeClaimList{}
	if err := p.api.live.List(ctx, &p.claims, client.InNamespace(p.key.Namespace), client.MatchingLabels(p.labels(names.ShardComponent))); err != nil {
		return err
	}
	// An ECVolume that was refused its namesake's retained PVCs has no say over them.
	if (p.volume.Spec.DeletionPolicy == v1alpha1.DeletionPolicyDelete || p.neverHeldData()) && p.mismatch().Reason == "" {
		for i := range p.claims.Items {
			if _, _, ok := p.shardOf(&p.claims.Items[i]); ok {
				p.api.remove(ctx, &p.claims.Items[i])
			}
		}
	}
	removeOwned(ctx, p.scope, p.objects.jobs.Items)
	removeOwned(ctx, p.scope, p.objects.pods.Items)
	removeOwned(ctx, p.scope, p.budgets.Items)
	p.credentials.removeTenantSecrets(ctx)
	if len(p.api.errs) > 0 {
		return nil
	}
	// The Secrets in the operator's namespace go in the pass that finds the ECVolume gone.
	return client.IgnoreNotFound(p.patchFinalizers(ctx, controllerutil.RemoveFinalizer))
}

// neverHeldData reports whether all the PVCs were made for this ECVolume, and it never found the nodes to format them.
// Retaining those would only make a corrected manifest fail with CodeMismatch.
func (p *pass) neverHeldData() bool {
	if p.volume.Status.VolumeID != "" || !decide.LacksNodes(&p.volume.Status) {
		return false
	}
	return !slices.ContainsFunc(p.claims.Items, func(claim corev1.PersistentVolumeClaim) bool {
		return claim.Annotations[admittedAnnotation] != "" || claim.Annotations[idAnnotation] != string(p.volume.UID)
	})
}

func removeOwned[T any, P objectPointer[T]](ctx context.Context, p *scope, items []T) {
	for i := range items {
		if item := P(&items[i]); p.owns(item) {
			p.api.remove(ctx, item)
		}
	}
}
