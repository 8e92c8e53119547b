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

// ensureCredentials makes, renews and remakes a volume's Secrets. It returns the operator's own keys, if it has any.
func (p *pass) ensureCredentials(ctx context.Context) (pki.KeyPair, bool) {
	now, uid := time.Now(), string(p.volume.UID)
	p.removeOrphanedSecrets(ctx)
	ca := p.ensureAuthority(ctx, now)
	if ca == nil {
		return pki.KeyPair{}, false
	}
	ensure := func(meta metav1.ObjectMeta, role pki.Role) (pki.KeyPair, bool) {
		have := p.secret(meta)
		if have != nil && ca.Fresh(keysOf(have), role, now) {
			return keysOf(have), true
		}
		keys, err := ca.Issue(role, now)
		return keys, p.did(err) && p.store(ctx, meta, keys)
	}
	shardSecret := p.meta(names.ShardSecret(p.key.Name), names.CredentialsComponent)
	before := p.secret(shardSecret)
	if keys, ok := ensure(shardSecret, pki.Shard); ok && (before == nil || string(keys.Cert) != string(before.Data[names.CertKey])) {
		p.nudgePods(ctx, now)
	}
	ensure(p.meta(names.ClientSecret(p.key.Name), names.CredentialsComponent), pki.Client)
	return ensure(p.privateMeta(names.AttachmentSecret(uid)), pki.Client)
}

func (p *pass) ensureAuthority(ctx context.Context, now time.Time) *pki.Authority {
	meta := p.privateMeta(names.AuthoritySecret(string(p.volume.UID)))
	var stored, ca *pki.Authority
	var err error
	if have := p.secret(meta); have != nil {
		// One that cannot be read is as good as deleted. The shards' disks do not depend on it.
		stored, _ = pki.LoadAuthority(have.Data[names.CertKey], have.Data[names.KeyKey])
	}
	if stored == nil {
		ca, err = pki.NewAuthority(string(p.volume.UID), now)
	} else {
		ca, err = stored.Renewed(now)
	}
	if !p.did(err) || ca != stored && !p.store(ctx, meta, ca.KeyPair()) {
		return nil
	}
	return ca
}

// privateMeta is the metadata of a Secret in the operator's namespace.
func (p *pass) privateMeta(name string) metav1.ObjectMeta {
	meta := metav1.ObjectMeta{Namespace: p.Namespace, Name: name, Labels: p.labels(names.CredentialsComponent)}
	meta.Labels[names.NamespaceLabel] = p.key.Namespace
	return meta
}

func (p *pass) secret(meta metav1.ObjectMeta) *corev1.Secret {
	for i := range p.secrets.Items {
		if secret := &p.secrets.Items[i]; secret.Namespace == meta.Namespace && secret.Name == meta.Name {
			return secret
		}
	}
	return nil
}

func keysOf(secret *corev1.Secret) pki.KeyPair {
	return pki.KeyPair{CA: secret.Data[names.CAKey], Cert: secret.Data[names.CertKey], Key: secret.Data[names.KeyKey]}
}

func (p *pass) store(ctx context.Context, meta metav1.ObjectMeta, keys pki.KeyPair) bool {
	data := map[string][]byte{names.CAKey: keys.CA, names.CertKey: keys.Cert, names.KeyKey: keys.Key}
	have := p.secret(meta)
	if have == nil {
		return p.create(ctx, &corev1.Secret{ObjectMeta: meta, Type: corev1.SecretTypeTLS, Data: data})
	}
	updated := have.DeepCopy()
	updated.OwnerReferences, updated.Data = meta.OwnerReferences, data
	return p.did(p.client.Update(ctx, updated))
}

func (p *pass) nudgePods(ctx context.Context, now time.Time) {
	for i := range p.pods.Items {
		if before := &p.pods.Items[i]; p.owns(before) {
			after := before.DeepCopy()
			metav1.SetMetaDataAnnotation(&after.ObjectMeta, certificateAnnotation, now.UTC().Format(time.RFC3339Nano))
			p.did(p.client.Patch(ctx, after, client.MergeFrom(before)))
		}
	}
}

// removeOrphanedSecrets deletes what an ECVolume of this name left in the operator's namespace when its finalizer
// was forced off. No garbage collector reaches across namespaces.
func (p *pass) removeOrphanedSecrets(ctx context.Context) {
	for i := range p.secrets.Items {
		secret := &p.secrets.Items[i]
		if secret.Namespace == p.Namespace && secret.Labels[names.NamespaceLabel] != "" && !belongsTo(secret, p.volume.UID) {
			p.remove(ctx, secret)
		}
	}
}

func belongsTo(secret *corev1.Secret, uid types.UID) bool {
	return secret.Name == names.AuthoritySecret(string(uid)) || secret.Name == names.AttachmentSecret(string(uid))
}
