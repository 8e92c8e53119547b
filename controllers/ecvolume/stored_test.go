package ecvolume_test

import (
	"archive/zip"
	"bytes"
	"os"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// testdata/v1 is a volume as the first release left it, after a repair and a scrub: the ECVolume, its shards' PVCs and
// their disks. NEVER regenerate it: if this fails, an upgrade strands users' volumes.
var _ = It("A stored ECVolume is taken up with its PVCs and its data, and heals", func() {
	// Its times move to the last two hours, or a scrub would fall due as the files age.
	recently := time.Now().UTC().Add(-time.Hour).Format("2006-01-02T15")
	stored := func(file string) []byte {
		text, err := os.ReadFile("testdata/v1/" + file)
		Expect(err).NotTo(HaveOccurred())
		return []byte(strings.NewReplacer("stored", c.name, "2026-12-20T05", recently).Replace(string(text)))
	}
	disks, err := zip.OpenReader("testdata/v1/disks.zip")
	Expect(err).NotTo(HaveOccurred())
	defer disks.Close()
	Expect(os.CopyFS(c.dir, disks)).To(Succeed())

	op.stop()
	var storedClaims corev1.PersistentVolumeClaimList
	Expect(yaml.UnmarshalStrict(stored("claims.yaml"), &storedClaims)).To(Succeed())
	for _, claim := range storedClaims.Items {
		claim.ResourceVersion, claim.Spec.VolumeName = "", ""
		Expect(env.Client.Create(ctx, &claim)).To(Succeed())
	}
	// Strictly, so that neither the schema nor the Go types can have dropped a field.
	var (
		typed  v1alpha1.ECVolume
		object unstructured.Unstructured
	)
	Expect(yaml.UnmarshalStrict(stored("ecvolume.yaml"), &typed)).To(Succeed())
	Expect(yaml.Unmarshal(stored("ecvolume.yaml"), &object)).To(Succeed())
	status := object.Object["status"]
	object.SetResourceVersion("")
	Expect(env.Client.Create(ctx, &object, client.FieldValidation("Strict"))).To(Succeed())
	object.Object["status"] = status
	Expect(env.Client.Status().Update(ctx, &object, client.FieldValidation("Strict"))).To(Succeed())
	v := volume(typed.Name)
	typed.Spec.Mount.TrimInterval = &metav1.Duration{Duration: 24 * time.Hour} // a later field's default
	Expect(read(v.object())).To(And(HaveField("Spec", BeComparableTo(typed.Spec)), HaveField("Status", BeComparableTo(typed.Status))))

	before := claims()
	op = startOperator("ecvolume:new")
	Eventually(shardPods).Should(Equal(before))
	for _, name := range before {
		Eventually(func() *corev1.Pod { return read(pod(name)) }).Should(haveGate(corev1.ConditionTrue))
	}
	Expect(v.status().VolumeID).To(Equal(typed.Status.VolumeID))
	Expect(claims()).To(Equal(before))
	Expect(ranJobs()).To(BeEmpty())

	tamper(wipe, "data-shard-2-2")
	Eventually(v.status).Should(beWhole("data-shard-2-3"))
	Expect(os.WriteFile(v.file(".in"), bytes.Repeat([]byte("stored volume 1\n"), dataBytes/16), 0o600)).To(Succeed())
	v.verify()
})
