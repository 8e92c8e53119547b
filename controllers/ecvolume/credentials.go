package ecvolume

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// credentials looks after a volume's Secrets.
type credentials struct {
	*scope
	// namespace is the operator's own.
	namespace string
	checks    *secretChecks
}

// ensure makes, renews and remakes a volume's Secrets. It returns the operator's own keys, if it has any.
func (c *credentials) ensure(ctx context.Context) (pki.KeyPair, bool) {
	now := time.Now()
	c.removeOrphanedSecrets(ctx)
	ca := c.ensureAuthority(ctx, now)
	if ca == nil {
		return pki.KeyPair{}, false
	}
	meta := c.attachmentMeta()
	own := c.secret(meta)
	if own == nil || !ca.Fresh(keysOf(own), pki.Client, now) {
		keys, err := ca.Issue(pki.Client, now)
		if !c.api.did(err) {
			return pki.KeyPair{}, false
		}
		if own = c.store(ctx, meta, keys); own == nil {
			return pki.KeyPair{}, false
		}
	}
	tenantSecrets{scope: c.scope, checks: c.checks, record: own}.ensure(ctx, ca, now)
	return keysOf(own), true
}

func (c *credentials) removeTenantSecrets(ctx context.Context) {
	if record := c.secret(c.attachmentMeta()); record != nil {
		tenantSecrets{scope: c.scope, record: record}.remove(ctx)
	}
}

func (c *credentials) attachmentMeta() metav1.ObjectMeta {
	return c.privateMeta(names.AttachmentSecret(string(c.volume.UID)))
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
	if !c.api.did(err) || ca != stored && c.store(ctx, meta, ca.KeyPair()) == nil {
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

func newSecret(meta metav1.ObjectMeta, keys pki.KeyPair) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: meta, Type: corev1.SecretTypeTLS, Data: map[string][]byte{
		names.CAKey: keys.CA, names.CertKey: keys.Cert, names.KeyKey: keys.Key,
	}}
}

// store writes a Secret in the operator's namespace, and returns it, or nil.
func (c *credentials) store(ctx context.Context, meta metav1.ObjectMeta, keys pki.KeyPair) *corev1.Secret {
	secret, have := newSecret(meta, keys), c.secret(meta)
	if have != nil {
		secret.ObjectMeta = *have.ObjectMeta.DeepCopy()
		for _, role := range tenantRoles {
			delete(secret.Annotations, versionAnnotation(role))
		}
	}
	if have == nil && c.api.create(ctx, secret) || have != nil && c.api.did(c.api.client.Update(ctx, secret)) {
		return secret
	}
	return nil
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
