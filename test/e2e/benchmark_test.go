//go:build e2e && benchmark

package e2e

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gmeasure"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = It("A (6,4,2) volume's reaction times", Label("benchmark"), Serial, func(ctx SpecContext) {
	const samples, polling = 5, 50 * time.Millisecond
	experiment := gmeasure.NewExperiment("reaction times")
	AddReportEntry(experiment.Name, experiment)
	precision := gmeasure.Precision(100 * time.Millisecond)

	for range samples {
		namespace := cluster.NewNamespace(ctx)
		spec := smallSpec(6, 4)
		spec.Repair.MaxBandwidth = quantityOf(crawl) // A quicker repair could end between two looks.
		var v testVolume
		experiment.MeasureDuration("from apply to Ready", func() {
			v = applyVolume(ctx, namespace, "data", spec)
			Eventually(ctx, v.condition).WithArguments(v1alpha1.ConditionReady).WithPolling(polling).
				Should(HaveField("Status", metav1.ConditionTrue))
		}, precision)

		w := startWriter(ctx, v)
		disk := v.disk(ctx, 0)
		v.unplug(ctx, 0)
		experiment.MeasureDuration("from a PV's deletion to a running repair pod", func() {
			deleteDisk(ctx, disk)
			Eventually(ctx, v.pods).WithArguments(names.RepairComponent).WithPolling(polling).
				Should(ContainElement(HaveField("Status.Phase", corev1.PodRunning)))
		}, precision)

		v.hurry(ctx)
		w.finish(ctx)
		cluster.MustKubectl(ctx, "delete", "namespace", namespace)
	}
})
