//go:build e2e

package e2e

import (
	"context"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("A volume's certificates", Label("operating"), func() {
	readSecret := func(ctx context.Context, namespace, name string) (*corev1.Secret, error) {
		secret := &corev1.Secret{}
		return secret, cluster.Client.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, secret)
	}

	It("are renewed, and made again when deleted, with no restart", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		pods := v.pods(ctx, names.ShardComponent)
		authority, err := readSecret(ctx, cluster.OperatorNamespace, names.AuthoritySecret(v.status(ctx).VolumeID))
		Expect(err).NotTo(HaveOccurred())
		ca, err := pki.LoadAuthority(authority.Data[names.CertKey], authority.Data[names.KeyKey])
		Expect(err).NotTo(HaveOccurred())

		By("ageing the attachment's certificate, with which the others are renewed")
		aged, err := ca.Issue(pki.Client, time.Now().AddDate(0, -9, 0))
		Expect(err).NotTo(HaveOccurred())
		secret, err := readSecret(ctx, v.Namespace, names.ShardSecret(v.Name))
		Expect(err).NotTo(HaveOccurred())
		own, err := readSecret(ctx, cluster.OperatorNamespace, names.AttachmentSecret(v.status(ctx).VolumeID))
		Expect(err).NotTo(HaveOccurred())
		own.Data[names.CertKey], own.Data[names.KeyKey] = aged.Cert, aged.Key
		Expect(cluster.Client.Update(ctx, own)).To(Succeed())
		Eventually(ctx, readSecret).WithArguments(v.Namespace, secret.Name).ShouldNot(HaveField("Data", secret.Data))

		By("deleting every Secret, the CA's too")
		cluster.MustKubectl(ctx, "-n", v.Namespace, "delete", "secret", "--wait=false", secret.Name, names.ClientSecret(v.Name))
		Expect(cluster.Client.Delete(ctx, authority)).To(Succeed())
		Eventually(ctx, readSecret).WithArguments(v.Namespace, names.ClientSecret(v.Name)).ShouldNot(HaveField("Data", HaveKeyWithValue(names.CAKey, aged.CA)))

		// Verifying makes new connections, which need the new keys at both ends.
		w.retargetNow(ctx)
		w.finish(ctx)
		for _, pod := range pods {
			Expect(v.inventory(ctx)).To(ContainElement(identityOf(&pod)))
		}
		Expect(v.pods(ctx, names.ShardComponent)).To(HaveEach(HaveField("Status.ContainerStatuses", ConsistOf(HaveField("RestartCount", BeZero())))))
	})

	It("let in its own clients and no others", func(ctx SpecContext) {
		namespace := cluster.NewNamespace(ctx)
		own, other := applyVolume(ctx, namespace, "own", smallSpec(2, 1)), applyVolume(ctx, namespace, "other", smallSpec(2, 1))
		own.awaitRedundant(ctx)
		other.awaitRedundant(ctx)
		pod := toolPod(namespace)
		for _, secret := range []string{names.ClientSecret(own.Name), names.ShardSecret(own.Name), names.ClientSecret(other.Name)} {
			pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: secret, VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: secret}}})
			pod.Spec.Containers[0].VolumeMounts = append(pod.Spec.Containers[0].VolumeMounts, corev1.VolumeMount{Name: secret, MountPath: "/" + secret})
		}
		startPod(ctx, pod)

		status := own.status(ctx)
		read := func(security ...string) (string, error) {
			return cluster.Exec(ctx, namespace, pod.Name, append([]string{
				"ecvolume", "export", "--length=4Ki", "--timeout=3s", "--shards=" + strings.Join(status.Addresses(), ","), "-",
			}, security...)...)
		}
		keysOf := func(secret string) []string {
			return []string{"--tls-ca=/" + names.ClientSecret(own.Name) + "/ca.crt", "--tls-cert=/" + secret + "/tls.crt", "--tls-key=/" + secret + "/tls.key"}
		}
		Eventually(ctx, func() (string, error) { return read(keysOf(names.ClientSecret(own.Name))...) }).Should(HaveLen(4096))
		for _, security := range [][]string{{"--insecure"}, keysOf(names.ClientSecret(other.Name)), keysOf(names.ShardSecret(own.Name))} {
			Expect(read(security...)).Error().To(MatchError(ContainSubstring("no shard of the volume answers")), "with %s", security)
		}
	})
})

// toolPod idles in the product's image, for a spec to run commands in.
func toolPod(namespace string) *corev1.Pod {
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "tools"},
		Spec: corev1.PodSpec{
			NodeName:   cluster.ControlPlane,
			Containers: []corev1.Container{{Name: "tools", Image: cluster.Image, Command: []string{"bash", "-c", idleScript}}},
		},
	}
}

func startPod(ctx context.Context, pod *corev1.Pod) {
	GinkgoHelper()
	Expect(cluster.Client.Create(ctx, pod)).To(Succeed())
	cluster.MustKubectl(ctx, "-n", pod.Namespace, "wait", "--for=condition=Ready", "pod/"+pod.Name, "--timeout", cluster.Patience.String())
}
