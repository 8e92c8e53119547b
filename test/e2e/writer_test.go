//go:build e2e

package e2e

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
	"github.com/ecvolume/ecvolume/test/e2e/writer"
)

// testWriter is a pod on the control plane that runs package writer against one volume.
type testWriter struct {
	volume testVolume
	pod    string
}

// startWriter returns once the volume is whole and holds the writer's data.
func startWriter(ctx context.Context, v testVolume) *testWriter {
	GinkgoHelper()
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, GenerateName: "writer-"},
		Spec: corev1.PodSpec{
			NodeName:                      cluster.ControlPlane,
			RestartPolicy:                 corev1.RestartPolicyNever,
			TerminationGracePeriodSeconds: new(int64(1)),
			Containers: []corev1.Container{{
				Name: "writer", Image: cluster.WorkloadImage, Command: []string{"writer"},
				SecurityContext: &corev1.SecurityContext{
					RunAsUser: new(int64(65532)), RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false),
					Capabilities:   &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
					SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
				},
			}},
		},
	}
	Expect(cluster.Client.Create(ctx, pod)).To(Succeed())
	w := &testWriter{volume: v, pod: pod.Name}
	v.awaitRedundant(ctx)

	target := w.retargetNow(ctx)
	inBackground(500*time.Millisecond, func(ctx context.Context) {
		_ = w.retarget(ctx, &target) // The next round tries again.
	})
	Expect(writer.Start.Do(ctx, w.post, writer.None{})).Error().NotTo(HaveOccurred())
	w.awaitFlushes(ctx, 1)
	return w
}

// awaitFilled waits for a survey that shows the writer's data on every shard. One that was slow may have missed it.
func (v testVolume) awaitFilled(ctx context.Context) {
	GinkgoHelper()
	Eventually(ctx, v.status).Should(And(HaveField("Phase", v1alpha1.PhaseHealthy),
		HaveField("Shards", HaveEach(HaveField("UsedBytes", BeNumerically(">=", writer.Size/v.spec.K))))))
}

func (w *testWriter) post(ctx context.Context, path string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, cluster.Patience)
	defer cancel()
	return cluster.PostToPod(ctx, w.volume.Namespace, w.pod, writer.Port, path, body)
}

// retarget tells the writer the published addresses and keys, if they are not the last ones.
func (w *testWriter) retarget(ctx context.Context, last *writer.Target) error {
	var object v1alpha1.ECVolume
	var secret corev1.Secret
	err := errors.Join(
		cluster.Client.Get(ctx, w.volume.ObjectKey, &object),
		cluster.Client.Get(ctx, client.ObjectKey{Namespace: w.volume.Namespace, Name: names.ClientSecret(w.volume.Name)}, &secret))
	target := writer.Target{
		Addresses: object.Status.Addresses(),
		Keys:      shardserver.KeyPair{CA: secret.Data[names.CAKey], Cert: secret.Data[names.CertKey], Key: secret.Data[names.KeyKey]},
	}
	if err != nil || len(target.Addresses) != w.volume.spec.Shards() || reflect.DeepEqual(target, *last) {
		return err
	}
	if _, err := writer.Retarget.Do(ctx, w.post, target); err != nil {
		return err
	}
	*last = target
	return nil
}

// retargetNow returns once the writer has what is published at this moment.
func (w *testWriter) retargetNow(ctx context.Context) (target writer.Target) {
	GinkgoHelper()
	Eventually(ctx, w.retarget).WithArguments(&target).Should(Succeed())
	return target
}

// progress fails the spec if the writer has seen an error.
func (w *testWriter) progress(ctx context.Context) writer.Progress {
	GinkgoHelper()
	progress, err := writer.Report.Do(ctx, w.post, writer.None{})
	Expect(err).NotTo(HaveOccurred())
	Expect(progress.Error).To(BeEmpty(), "the writer saw an error")
	return progress
}

// awaitFlushes waits until this many more flushes have been acknowledged.
func (w *testWriter) awaitFlushes(ctx context.Context, count int) {
	GinkgoHelper()
	goal := w.progress(ctx).Flushes + count
	Eventually(ctx, w.progress).Should(HaveField("Flushes", BeNumerically(">=", goal)), "writes have stalled")
}

// awaitWrites shows that writes go through now. One flush would not, since it may have begun earlier.
func (w *testWriter) awaitWrites(ctx context.Context) {
	GinkgoHelper()
	w.awaitFlushes(ctx, 2)
}

// finish waits for the volume to be whole, stops the writer and verifies what it wrote.
func (w *testWriter) finish(ctx context.Context) {
	GinkgoHelper()
	w.volume.awaitRedundant(ctx)
	w.awaitWrites(ctx)
	Expect(writer.Stop.Do(ctx, w.post, writer.None{})).Error().NotTo(HaveOccurred())
	AddReportEntry("longest flush", w.progress(ctx).LongestFlush.Round(time.Millisecond))
	w.verify(ctx)
}

// verify reads everything from each run of k neighbouring shards, so no shard can hide behind the others.
func (w *testWriter) verify(ctx context.Context) {
	GinkgoHelper()
	By("verifying the data")
	n, k := w.volume.spec.Shards(), int(w.volume.spec.K)
	for first := range n {
		var shards []int
		for i := range k {
			shards = append(shards, (first+i)%n)
		}
		// A shard may still be catching up. Waiting can turn an error into data, but never excuses wrong data.
		var verdict writer.Verdict
		Eventually(ctx, func() (err error) {
			verdict, err = writer.Verify.Do(ctx, w.post, shards)
			return err
		}).Should(Succeed(), "reading from shards %v", shards)
		Expect(verdict.Difference).To(BeEmpty(), "reading from shards %v", shards)
	}
}

// inBackground repeats a step until the spec ends, or end is called. The step's assertions fail the spec.
func inBackground(interval time.Duration, step func(context.Context)) (end func()) {
	stop, stopped := make(chan struct{}), make(chan struct{})
	end = sync.OnceFunc(func() {
		close(stop)
		<-stopped
	})
	DeferCleanup(end)
	go func() {
		defer close(stopped)
		defer GinkgoRecover()
		for {
			step(context.Background())
			select {
			case <-stop:
				return
			case <-time.After(interval):
			}
		}
	}()
	return end
}
