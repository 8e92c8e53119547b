package ecvolume_test

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume"
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func (v volume) privateSecret(name func(uid string) string) *corev1.Secret {
	return read(&corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: name(string(read(v.object()).UID))}})
}

// secretNamed returns a function that reads a Secret of the spec's namespace, which is empty while there is none.
func secretNamed(name string) func() *corev1.Secret {
	return func() *corev1.Secret {
		secret := &corev1.Secret{}
		Expect(client.IgnoreNotFound(env.Client.Get(ctx, client.ObjectKey{Namespace: c.name, Name: name}, secret))).To(Succeed())
		return secret
	}
}

func checkSecretsEvery(interval time.Duration) {
	op.stop()
	op = startOperator("ecvolume:old", func(options *ecvolume.Options) { options.SecretCheckInterval = interval })
}

var _ = Describe("A volume's Secrets", func() {
	shardSecret, clientSecret := secretNamed(names.ShardSecret("data")), secretNamed(names.ClientSecret("data"))
	differFrom := func(old *corev1.Secret, key string) OmegaMatcher {
		return HaveField("Data", HaveKeyWithValue(key, Not(Equal(old.Data[key]))))
	}
	// expectUndisturbed also makes new connections, which need matching keys at both ends.
	expectUndisturbed := func(v volume, shard *corev1.Pod) {
		GinkgoHelper()
		Eventually(v.status).Should(beWhole())
		v.verify()
		Expect(read(pod(shard.Name)).UID).To(Equal(shard.UID))
	}

	It("are checked without a write, and come back when deleted or changed", func() {
		v := filled("data")
		checkSecretsEvery(time.Millisecond)
		shard, forShards, forClients := read(pod("data-shard-0-1")), shardSecret(), clientSecret()
		Eventually(op.secretChecks.Load).Should(BeNumerically(">=", 4))
		Expect([]*corev1.Secret{shardSecret(), clientSecret()}).To(Equal([]*corev1.Secret{forShards, forClients}))

		remove(forClients)
		patch(shardSecret(), `{"data":{"tls.key":"YnJva2Vu"}}`)
		Eventually(clientSecret).Should(differFrom(forClients, names.CertKey))
		Eventually(shardSecret).Should(differFrom(forShards, names.CertKey))
		expectUndisturbed(v, shard)
	})

	It("are checked sooner while a pod may wait for one", func() {
		v := filled("data")
		// Eventually gives up before this has passed.
		checkSecretsEvery(70 * time.Second)
		Eventually(op.secretChecks.Load).Should(BeNumerically(">=", 2))
		remove(shardSecret())
		remove(pod("data-shard-0-1"))
		Eventually(shardSecret).Should(HaveField("Data", Not(BeEmpty())))
		Eventually(v.status).Should(beWhole())
	})

	It("are renewed together when near their end", func() {
		v := filled("data")
		shard, forShards, forClients := read(pod("data-shard-0-1")), shardSecret(), clientSecret()
		stored, own := v.privateSecret(names.AuthoritySecret), v.privateSecret(names.AttachmentSecret)
		ca, err := pki.LoadAuthority(stored.Data[names.CertKey], stored.Data[names.KeyKey])
		Expect(err).NotTo(HaveOccurred())
		aged, err := ca.Issue(pki.Client, time.Now().AddDate(0, -9, 0))
		Expect(err).NotTo(HaveOccurred())
		own.Data[names.CertKey], own.Data[names.KeyKey] = aged.Cert, aged.Key
		Expect(env.Client.Update(ctx, own)).To(Succeed())

		Eventually(shardSecret).Should(differFrom(forShards, names.CertKey))
		Eventually(clientSecret).Should(differFrom(forClients, names.CertKey))
		Expect(v.privateSecret(names.AttachmentSecret)).To(differFrom(own, names.CertKey))
		expectUndisturbed(v, shard)
	})

	It("are taken over from the first release, which kept no record, with no change for a mount", func() {
		v := filled("data")
		op.stop()
		shard, forShards, forMounts := read(pod("data-shard-0-1")), shardSecret(), v.privateSecret(names.AttachmentSecret)
		patch(forMounts, `{"metadata":{"annotations":null}}`)
		op = startOperator("ecvolume:old")
		Eventually(v.privateSecret).WithArguments(names.AttachmentSecret).Should(And(HaveField("Annotations", HaveLen(2)), HaveField("Data", forMounts.Data)))
		Expect(shardSecret()).To(And(HaveField("UID", forShards.UID), HaveField("Data", HaveKeyWithValue(names.CAKey, forShards.Data[names.CAKey]))))
		expectUndisturbed(v, shard)
	})

	It("recover from the deletion of their CA, without a restart", func() {
		v := filled("data")
		shard, forClients := read(pod("data-shard-0-1")), clientSecret()
		remove(v.privateSecret(names.AuthoritySecret))
		Eventually(clientSecret).Should(differFrom(forClients, names.CAKey))
		expectUndisturbed(v, shard)
	})

	DescribeTable("leave alone a stranger's of the same name, and report it", func(kind corev1.SecretType) {
		theirs := &corev1.Secret{ObjectMeta: objectMeta(names.ShardSecret("data")), Type: kind, Data: map[string][]byte{names.CertKey: {1}, names.KeyKey: {2}}}
		Expect(env.Client.Create(ctx, theirs)).To(Succeed())
		v := apply("data")
		Eventually(v.status).Should(HaveField("Conditions", ContainElement(HaveField("Message", ContainSubstring("does not belong to this ECVolume")))))
		Consistently(shardSecret).Should(HaveField("ResourceVersion", theirs.ResourceVersion))
		remove(theirs)
		Eventually(v.status).Should(beWhole())
	}, Entry(nil, corev1.SecretTypeOpaque), Entry(nil, corev1.SecretTypeTLS))
})
