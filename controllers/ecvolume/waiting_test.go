package ecvolume_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	blockengine "github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// attachmentPod makes the pod that the attachment controller would, as running at an address.
func (v volume) attachmentPod(namespace, ip string, generation int) *corev1.Pod {
	GinkgoHelper()
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: namespace, GenerateName: "ecvolume-attachment-",
			Annotations: map[string]string{"ecvolume.io/attachment-generation": strconv.Itoa(generation)},
			Labels: map[string]string{
				names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.AttachmentComponent,
				names.NamespaceLabel: c.name, names.VolumeLabel: string(v),
			},
		},
		Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "engine", Image: "ecvolume:old"}}},
	}
	Expect(env.Client.Create(ctx, pod)).To(Succeed())
	DeferCleanup(func() { Expect(client.IgnoreNotFound(env.Client.Delete(ctx, pod))).To(Succeed()) })
	pod.Status = corev1.PodStatus{Phase: corev1.PodRunning, PodIP: ip}
	Expect(env.Client.Status().Update(ctx, pod)).To(Succeed())
	return pod
}

// serveMetrics serves an engine's metrics as the first release did, at a new address.
func serveMetrics(figures *metrics.Engine) (server *metrics.Server, ip string) {
	GinkgoHelper()
	ip = newIP()
	server, err := metrics.Listen(ctx, net.JoinHostPort(ip, strconv.Itoa(names.MetricsPort)))
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(server.Close)
	server.Start(figures, GinkgoLogr)
	return server, ip
}

func (v volume) responsive() *metav1.Condition {
	return meta.FindStatusCondition(v.status().Conditions, v1alpha1.ConditionResponsive)
}

var _ = Describe("The status", func() {
	It("says what an engine that is cut off waits for, and nothing of one that cannot be asked", func() {
		v := filled("data")
		status := v.status()
		Expect(v.responsive()).To(BeNil())
		id, err := shardserver.ParseVolumeID(status.VolumeID)
		Expect(err).NotTo(HaveOccurred())
		keys, err := c.project(ctx, names.ClientSecret("data"))
		Expect(err).NotTo(HaveOccurred())
		credentials, err := shardserver.TLS(shardserver.KeyFiles(keys+"/ca.crt", keys+"/tls.crt", keys+"/tls.key"))
		Expect(err).NotTo(HaveOccurred())
		nowhere := make([]string, 6)
		for i := range nowhere {
			nowhere[i] = fmt.Sprintf("%s:%d", newIP(), names.ShardPort)
		}
		shards, err := shardset.Dial(shardset.Config{Addresses: nowhere, Credentials: credentials, Volume: id})
		Expect(err).NotTo(HaveOccurred())
		DeferCleanup(shards.Close)

		By("opening the volume where no shard can be reached")
		figures := metrics.NewEngine()
		server, ip := serveMetrics(figures)
		server.Handle("GET "+engine.WaitPath, engine.WaitHandler(id, figures))
		life, end := context.WithCancel(ctx)
		DeferCleanup(end)
		opened := make(chan *metrics.TimedVolume, 1)
		go func() {
			if open, err := blockengine.Open(life, shards, blockengine.Options{Waits: figures.Waits()}); err == nil {
				opened <- figures.Watch(open)
			}
		}()
		first := v.attachmentPod(operatorNamespace, ip, 1)
		v.attachmentPod("default", newIP(), 9) // a tenant's, which must not be believed
		Eventually(v.status).Should(SatisfyAll(beWhole(), haveCondition(v1alpha1.ConditionResponsive, "WaitingForShards")))
		Expect(v.responsive().Message).To(ContainSubstring(nowhere[0]))
		Eventually(events).Should(ContainElement(HavePrefix("WaitingForShards: I/O is waiting: ")))

		By("letting it reach them")
		Expect(shards.SetAddresses(status.Addresses())).To(Succeed())
		var open *metrics.TimedVolume
		Eventually(opened).Should(Receive(&open))
		Eventually(v.status).Should(SatisfyAll(beWhole(), haveCondition(v1alpha1.ConditionResponsive, "Responsive")))
		Eventually(events).Should(ContainElement(HavePrefix("Responsive: ")))

		By("starting an operator that has nothing new to say")
		op.stop()
		op = startOperator("ecvolume:old")
		Consistently(op.writes.Load, "5s").Should(BeZero())

		By("cutting it off in the middle of a flush")
		Expect(shards.SetAddresses(nowhere)).To(Succeed())
		Expect(open.Write(life, slices.Repeat([]byte{1}, 4096), 0)).To(Succeed())
		flushed := make(chan error, 1)
		go func() { flushed <- open.Flush(life) }()
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionResponsive, "WaitingForShards"))

		By("attaching the volume anew, with an engine of the first release")
		_, ip = serveMetrics(metrics.NewEngine())
		second := v.attachmentPod(operatorNamespace, ip, 2)
		Eventually(v.responsive).Should(HaveField("Status", metav1.ConditionUnknown))

		remove(first)
		remove(second)
		Eventually(v.responsive).Should(BeNil())
		Expect(shards.SetAddresses(status.Addresses())).To(Succeed())
		Eventually(flushed).Should(Receive(Succeed()))
		Expect(open.Close(life)).To(Succeed())
	})

	It("names the disks that are too small for the capacity, with nothing mounted", func() {
		// Here a PVC's size means nothing, and each shard has what is free in the directory for tests.
		v := apply("data", func(spec *v1alpha1.ECVolumeSpec) {
			spec.BareN, spec.K, spec.Capacity, spec.SparePercent = 3, 2, resource.MustParse("16Ti"), 100
		})
		Eventually(v.status).Should(SatisfyAll(
			beWhole(), haveCondition(v1alpha1.ConditionSpacious, "DiskTooSmall"),
			HaveField("Shards", HaveEach(HaveField("Message", "its disk is too small for the capacity"))),
		))
		Eventually(events).Should(ContainElement(MatchRegexp(`^DiskTooSmall: .* shards 0, 1, 2\. Each shard needs 16(\.0)? TiB`)))
	})
})
