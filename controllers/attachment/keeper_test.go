package attachment

import (
	"context"
	"crypto/hpke"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// A playedKeeper is a pod whose reports the test writes.
type playedKeeper struct {
	pod    *corev1.Pod
	key    hpke.PrivateKey
	report orders.Report
}

func playKeeper(ctx context.Context, namespace, node, ip string, engines ...orders.Engine) *playedKeeper {
	GinkgoHelper()
	key, err := orders.NewKey()
	Expect(err).NotTo(HaveOccurred())
	k := &playedKeeper{key: key, report: orders.Report{Term: time.Now().UnixNano(), Key: key.PublicKey().Bytes()}, pod: &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, GenerateName: "engines-", Labels: map[string]string{names.ComponentLabel: names.EnginesComponent}},
		Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "keeper", Image: "image"}}},
	}}
	Expect(api.Create(ctx, k.pod)).To(Succeed())
	setPodStatus(ctx, k.pod, corev1.PodStatus{Phase: corev1.PodRunning, PodIP: ip})
	k.say(ctx, engines...)
	return k
}

// say reports engines, and that the orders have been taken in.
func (k *playedKeeper) say(ctx context.Context, engines ...orders.Engine) {
	GinkgoHelper()
	Expect(api.Get(ctx, client.ObjectKeyFromObject(k.pod), k.pod)).To(Succeed())
	patch := client.MergeFrom(k.pod.DeepCopy())
	k.report.Engines, k.report.Obeyed = engines, orders.Digest(k.pod.Annotations[orders.Annotation])
	metav1.SetMetaDataAnnotation(&k.pod.ObjectMeta, orders.ReportAnnotation, orders.Encode(k.report))
	Expect(api.Patch(ctx, k.pod, patch)).To(Succeed())
}

func (k *playedKeeper) orders(ctx context.Context) (orders.Orders, error) {
	pod, err := fresh(k.pod)(ctx)
	return orders.Decode[orders.Orders](pod.Annotations[orders.Annotation]), err
}

// takeOrder awaits an order to run an engine, and reports that as ready.
func (k *playedKeeper) takeOrder(ctx context.Context) orders.Spec {
	GinkgoHelper()
	var sealed orders.Sealed
	Eventually(ctx, func(g Gomega) {
		given, err := k.orders(ctx)
		g.Expect(err).NotTo(HaveOccurred())
		g.Expect(given.Term).To(Equal(k.report.Term))
		g.Expect(given.Run).To(HaveLen(1))
		sealed = given.Run[0]
		g.Expect(k.report.Engines).NotTo(ContainElement(HaveField("Spec", sealed.Digest)))
	}).Should(Succeed())
	spec, err := sealed.Open(k.key)
	Expect(err).NotTo(HaveOccurred())
	k.say(ctx, orders.Engine{ID: sealed.ID, Spec: sealed.Digest, Ready: true})
	return spec
}

// takeStop awaits an order to stop its engine, and reports that as gone.
func (k *playedKeeper) takeStop(ctx context.Context) {
	GinkgoHelper()
	Eventually(ctx, k.orders).Should(HaveField("Stop", ConsistOf(k.report.Engines[0].ID)))
	k.say(ctx)
	Eventually(ctx, k.orders).Should(HaveField("Stop", BeEmpty()))
	k.say(ctx)
}

// fail reports that its engine's disk has.
func (k *playedKeeper) fail(ctx context.Context) {
	GinkgoHelper()
	failed := k.report.Engines[0]
	failed.Ended = "it was fenced"
	k.say(ctx, failed)
}
