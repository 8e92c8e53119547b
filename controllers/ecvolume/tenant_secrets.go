package ecvolume

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// certificateAnnotation, on a shard's pod, is when its Secret was last written. Changing it makes the kubelet refresh
	// the pod's files at once, rather than within a minute or two.
	certificateAnnotation = "ecvolume.io/certificate"

	defaultSecretCheckInterval = 5 * time.Minute
	// urgency is how much more often the Secrets are checked while a pod may be waiting for one.
	urgency = 10
)

var tenantRoles = []pki.Role{pki.Shard, pki.Client}

// versionAnnotation, on a volume's attachment Secret, holds the resourceVersion at which a role's Secret was written.
func versionAnnotation(role pki.Role) string {
	return "ecvolume.io/" + string(role) + "-secret-version"
}

// tenantSecrets looks after the Secrets in the volume's own namespace, which the operator may write but not read.
//
// Its record of them is on the attachment Secret, and goes whenever that gets new keys. So they are always the
// younger ones, under the same CA, and are renewed in time. A dry run of an update at the recorded version tells
// whether one has changed or gone since.
type tenantSecrets struct {
	*scope
	checks *secretChecks
	// record is the attachment Secret.
	record *corev1.Secret
}

func (t tenantSecrets) ensure(ctx context.Context, ca *pki.Authority, now time.Time) {
	due, answered := t.checks.due(t.key, now, t.awaited()), true
	var lost []pki.Role
	for _, role := range tenantRoles {
		switch version := t.record.Annotations[versionAnnotation(role)]; {
		case version == "":
			lost = append(lost, role)
		case due:
			if err := t.check(ctx, ca, role, version, now); apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
				lost = append(lost, role)
			} else {
				answered = t.api.did(err) && answered
			}
		}
	}
	if (lost == nil || t.replace(ctx, ca, lost, now)) && due && answered {
		t.checks.done(t.key, now)
	}
}

// awaited reports whether a pod may be waiting for a Secret, or failing for a wrong one.
func (t tenantSecrets) awaited() bool {
	return t.volume.Status.Phase != v1alpha1.PhaseHealthy ||
		slices.ContainsFunc(t.jobs.Items, func(job batchv1.Job) bool { return workload.JobEnd(&job) == nil })
}

// check sends real keys, since a webhook may look at them.
func (t tenantSecrets) check(ctx context.Context, ca *pki.Authority, role pki.Role, version string, now time.Time) error {
	keys, err := ca.Issue(role, now)
	if err != nil {
		return err
	}
	secret := newSecret(t.metaOf(role), keys)
	secret.ResourceVersion = version
	return t.api.client.Update(ctx, secret, client.DryRunAll)
}

// replace gives roles new keys. After a crash before it has recorded them, it does so once more.
func (t tenantSecrets) replace(ctx context.Context, ca *pki.Authority, roles []pki.Role, now time.Time) (all bool) {
	record := &corev1.Secret{}
	if !t.api.did(t.api.live.Get(ctx, client.ObjectKeyFromObject(t.record), record)) || record.ResourceVersion != t.record.ResourceVersion {
		// The cache does not show the last pass's record yet.
		return false
	}
	written := 0
	for _, role := range roles {
		keys, err := ca.Issue(role, now)
		secret := newSecret(t.metaOf(role), keys)
		if !t.api.did(err) || !t.api.did(t.overwrite(ctx, secret)) {
			continue
		}
		written++
		metav1.SetMetaDataAnnotation(&record.ObjectMeta, versionAnnotation(role), secret.ResourceVersion)
		if role == pki.Shard {
			t.nudgePods(ctx, now)
		}
	}
	return written > 0 && t.api.did(t.api.client.Update(ctx, record)) && written == len(roles)
}

// overwrite leaves it to the admission policy to protect a stranger's Secret of the same name.
func (t tenantSecrets) overwrite(ctx context.Context, secret *corev1.Secret) error {
	switch err := t.api.client.Update(ctx, secret); {
	case apierrors.IsNotFound(err):
		return t.api.client.Create(ctx, secret)
	case apierrors.IsForbidden(err), apierrors.IsInvalid(err):
		return fmt.Errorf("cannot replace Secret %s; if it does not belong to this ECVolume, delete it or choose another name: %w", secret.Name, err)
	default:
		return err
	}
}

func (t tenantSecrets) nudgePods(ctx context.Context, now time.Time) {
	for i := range t.pods.Items {
		if before := &t.pods.Items[i]; t.owns(before) {
			after := before.DeepCopy()
			metav1.SetMetaDataAnnotation(&after.ObjectMeta, certificateAnnotation, now.UTC().Format(time.RFC3339Nano))
			t.api.did(t.api.client.Patch(ctx, after, client.MergeFrom(before)))
		}
	}
}

// remove deletes those that are as they were written, and leaves any other to the garbage collector.
func (t tenantSecrets) remove(ctx context.Context) {
	for _, role := range tenantRoles {
		if version := t.record.Annotations[versionAnnotation(role)]; version != "" {
			t.api.did(t.api.client.Delete(ctx, &corev1.Secret{ObjectMeta: t.metaOf(role)}, client.Preconditions{ResourceVersion: &version}))
		}
	}
}

func (t tenantSecrets) metaOf(role pki.Role) metav1.ObjectMeta {
	if role == pki.Shard {
		return t.meta(names.ShardSecret(t.key.Name), names.CredentialsComponent)
	}
	return t.meta(names.ClientSecret(t.key.Name), names.CredentialsComponent)
}

// secretChecks remembers when each volume's tenantSecrets were last known to be in order.
type secretChecks struct {
	interval time.Duration

	mu   sync.Mutex
	last map[types.NamespacedName]time.Time
}

func newSecretChecks(interval time.Duration) *secretChecks {
	return &secretChecks{interval: interval, last: map[types.NamespacedName]time.Time{}}
}

func (s *secretChecks) due(volume types.NamespacedName, now time.Time, urgent bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	age := now.Sub(s.last[volume])
	return age >= s.interval || urgent && age >= s.interval/urgency
}

func (s *secretChecks) done(volume types.NamespacedName, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last[volume] = now
}

func (s *secretChecks) forget(volume types.NamespacedName) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.last, volume)
}
