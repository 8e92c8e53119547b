package ecvolume

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// certificateAnnotation, on a shard's pod, is when its Secret was last written. Changing it makes the kubelet refresh
// the pod's files at once, rather than within a minute or two.
const certificateAnnotation = "ecvolume.io/certificate"

// credentials looks after a volume's Secrets.
type credentials struct {
	*scope
	// namespace is the operator's own.
	namespace string
}

// ensure makes, renews and remakes a volume's Secrets. It returns the operator's own keys, if it has any.
func (c *credentials) ensure(ctx context.Context) (pki.KeyPair, bool) {
	now, uid := time.Now(), string(c.volume.UID)
	c.removeOrphanedSecrets(ctx)
	ca := c.ensureAuthority(ctx, now)
	if ca == nil {
		return pki.KeyPair{}, false
	}
	ensure := func(meta metav1.ObjectMeta, role pki.Role) (pki.KeyPair, bool) {
		have := c.secret(meta)
		if have != nil && ca.Fresh(keysOf(have), role, now) {
			return keysOf(have), true
		}
		keys, err := ca.Issue(role, now)
		return keys, c.api.did(err) && c.store(ctx, meta, keys)
	}
	shardSecret := c.meta(names.ShardSecret(c.key.Name), names.CredentialsComponent)
	before := c.secret(shardSecret)
	if keys, ok := ensure(shardSecret, pki.Shard); ok && (before == nil || string(keys.Cert) != string(before.Data[names.CertKey])) {
		c.nudgePods(ctx, now)
	}
	ensure(c.meta(names.ClientSecret(c.key.Name), names.CredentialsComponent), pki.Client)
	return ensure(c.privateMeta(names.AttachmentSecret(uid)), pki.Client)
}

func (c *credentials) ensureAuthority(ctx context.Context, now time.Time) *pki.Authority {
	meta := c.privateMeta(names.AuthoritySecret(string(c.volume.UID)))
	var stored, ca *pki.Authority
	var err error
	if have := c.secret(meta); have != nil {
		// One that cannot be read is as good as deleted. The shards' disks do not depend on it.
		stored, _ = pki.LoadAuthority(have.Data[names.CertKey], have.Data[names.KeyKey])
	}
	if stored == nil {
		ca, err = pki.NewAuthority(string(c.volume.UID), now)
	} else {
		ca, err = stored.Renewed(now)
	}
	if !c.api.did(err) || ca != stored && !c.store(ctx, meta, ca.KeyPair()) {
		return nil
	}
	return ca
}

// privateMeta is the metadata of a Secret in the operator's namespace.
func (c *credentials) privateMeta(name string) metav1.ObjectMeta {
	meta := metav1.ObjectMeta{Namespace: c.namespace, Name: name, Labels: c.labels(names.CredentialsComponent)}
	meta.Labels[names.NamespaceLabel] = c.key.Namespace
	return meta
}

func (c *credentials) secret(meta metav1.ObjectMeta) *corev1.Secret {
	for i := range c.secrets.Items {
		if secret := &c.secrets.Items[i]; secret.Namespace == meta.Namespace && secret.Name == meta.Name {
			return secret
		}
	}
	return nil
}

func keysOf(secret *corev1.Secret) pki.KeyPair {
	return pki.KeyPair{CA: secret.Data[names.CAKey], Cert: secret.Data[names.CertKey], Key: secret.Data[names.KeyKey]}
}

func (c *credentials) store(ctx context.Context, meta metav1.ObjectMeta, keys pki.KeyPair) bool {
	data := map[string][]byte{names.CAKey: keys.CA, names.CertKey: keys.Cert, names.KeyKey: keys.Key}
	have := c.secret(meta)
	if have == nil {
		return c.api.create(ctx, &corev1.Secret{ObjectMeta: meta, Type: corev1.SecretTypeTLS, Data: data})
	}
	updated := have.DeepCopy()
	updated.OwnerReferences, updated.Data = meta.OwnerReferences, data
	return c.api.did(c.api.client.Update(ctx, updated))
}

func (c *credentials) nudgePods(ctx context.Context, now time.Time) {
	for i := range c.pods.Items {
		if before := &c.pods.Items[i]; c.owns(before) {
			after := before.DeepCopy()
			metav1.SetMetaDataAnnotation(&after.ObjectMeta, certificateAnnotation, now.UTC().Format(time.RFC3339Nano))
			c.api.did(c.api.client.Patch(ctx, after, client.MergeFrom(before)))
		}
	}
}

// removeOrphanedSecrets deletes what an ECVolume of this name left in the operator's namespace when its finalizer
// was forced off. No garbage collector reaches across namespaces.
func (c *credentials) removeOrphanedSecrets(ctx context.Context) {
	for i := range c.secrets.Items {
		secret := &c.secrets.Items[i]
		if secret.Namespace == c.namespace && secret.Labels[names.NamespaceLabel] != "" && !belongsTo(secret, c.volume.UID) {
			c.api.remove(ctx, secret)
		}
	}
}

func belongsTo(secret *corev1.Secret, uid types.UID) bool {
	return secret.Name == names.AuthoritySecret(string(uid)) || secret.Name == names.AttachmentSecret(string(uid))
}
