//go:build e2e

package e2e

import (
	"context"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

// claimPV makes the application's PVC for a PV that exists.
func (a *mountedApp) claimPV(ctx context.Context, pv *corev1.PersistentVolume) {
	GinkgoHelper()
	Expect(cluster.Client.Create(ctx, &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: a.namespace, Name: mountedName},
		Spec: corev1.PersistentVolumeClaimSpec{
			VolumeName: pv.Name, StorageClassName: &pv.Spec.StorageClassName, AccessModes: pv.Spec.AccessModes,
			Resources: corev1.VolumeResourceRequirements{Requests: pv.Spec.Capacity},
		},
	})).To(Succeed())
}

// restore copies a PV under a new name for the application's PVC, as restore tools do.
func (a *mountedApp) restore(ctx context.Context, original *corev1.PersistentVolume) client.ObjectKey {
	GinkgoHelper()
	pv := &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: "copy-" + a.namespace, Labels: original.Labels, Annotations: original.Annotations},
		Spec:       *original.Spec.DeepCopy(),
	}
	pv.Spec.ClaimRef = &corev1.ObjectReference{Namespace: a.namespace, Name: mountedName}
	Expect(cluster.Client.Create(ctx, pv)).To(Succeed())
	a.claimPV(ctx, pv)
	return client.ObjectKeyFromObject(pv)
}

// awaitWaitingPod waits for an Event on the application's one pod, which must not have started.
func (a *mountedApp) awaitWaitingPod(ctx context.Context, text string) {
	GinkgoHelper()
	var found []corev1.Pod
	Eventually(ctx, a.pods).Should(ContainElement(HaveField("DeletionTimestamp", BeNil()), &found))
	a.awaitEvent(ctx, found[0].Name, text)
	Expect(a.pods(ctx)).To(HaveEach(HaveField("Status.Phase", corev1.PodPending)))
}

var _ = Describe("A restored PV", Label("clusters"), func() {
	var (
		app, restored *mountedApp
		volume        client.ObjectKey
		pv            *corev1.PersistentVolume
	)
	pod := func() corev1.PodSpec { return mountingPod(idleScript, cluster.ControlPlane) }
	BeforeEach(func(ctx SpecContext) {
		app, restored = newMountedApp(ctx), newMountedApp(ctx)
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", "allowVolumeExpansion: true\n"+`parameters: {"n": "2", k: "1"}`)
		app.run(ctx, pod())
		app.mustShell(ctx, "echo original >/data/file")
		volume, pv = app.awaitProvisioned(ctx), &corev1.PersistentVolume{}
		Expect(cluster.Client.Get(ctx, client.ObjectKey{Name: volume.Name}, pv)).To(Succeed())
	})

	It("is refused beside its original, and goes with its namespace without the volume", func(ctx SpecContext) {
		copied := restored.restore(ctx, pv)
		restored.deploy(ctx, pod())
		restored.awaitWaitingPod(ctx, "belongs to PV "+pv.Name+", not to "+copied.Name)
		restored.awaitEvent(ctx, mountedName, "belongs to PV "+pv.Name)
		app.awaitEvent(ctx, mountedName, "PV "+copied.Name+" is a copy")

		cluster.MustKubectl(ctx, "delete", "namespace", restored.namespace, "--timeout", cluster.Patience.String())
		awaitObjectGone(ctx, copied, &corev1.PersistentVolume{})
		kept := &v1alpha1.ECVolume{}
		Expect(cluster.Client.Get(ctx, volume, kept)).To(Succeed())
		Expect(kept.DeletionTimestamp).To(BeNil())
		Expect(app.mustShell(ctx, "sync /data/file; dd if=/data/file iflag=direct bs=4096 status=none")).To(Equal("original"))
	})

	It("waits while its original is retained, and has the volume once that is gone", func(ctx SpecContext) {
		release := func() {
			app.stop(ctx)
			app.kubectl(ctx, "delete", "pvc", mountedName)
			cluster.MustKubectl(ctx, "wait", "pv", pv.Name, "--for=jsonpath={.status.phase}=Released", "--timeout", cluster.Patience.String())
		}
		cluster.MustKubectl(ctx, "patch", "pv", pv.Name, "--patch", `{"spec": {"persistentVolumeReclaimPolicy": "Retain"}}`)
		release()
		copied := restored.restore(ctx, pv)

		By("binding the original again")
		cluster.MustKubectl(ctx, "patch", "pv", pv.Name, "--patch", `{"spec": {"claimRef": null}}`)
		app.claimPV(ctx, pv)
		app.run(ctx, pod())
		Expect(app.mustShell(ctx, "cat /data/file")).To(Equal("original"))
		release()

		By("handing the volume to the copy")
		restored.deploy(ctx, pod())
		restored.awaitWaitingPod(ctx, "delete it to hand the volume to its oldest copy")
		cluster.MustKubectl(ctx, "delete", "pv", pv.Name)
		restored.awaitPod(ctx)
		Expect(restored.mustShell(ctx, "cat /data/file")).To(Equal("original"))

		By("deleting it through the copy, which goes after the shards' PVCs")
		restored.kubectl(ctx, "delete", "deployment/data", "pvc/data")
		awaitObjectGone(ctx, copied, &corev1.PersistentVolume{})
		Expect(app.kubectl(ctx, "get", "pvc", "--output", "name")).To(BeEmpty())
		awaitObjectGone(ctx, volume, &v1alpha1.ECVolume{})
	})
})
