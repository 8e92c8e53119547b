package ecvolume

import (
	"crypto/sha256"
	"encoding/hex"
	"math"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// templateAnnotation is a hash of what a pod runs, and placementAnnotation of where it may run as well.
	templateAnnotation  = "ecvolume.io/template"
	placementAnnotation = "ecvolume.io/placement"

	dataPath = "/data"
)

// template writes the specs of a volume's pods.
type template struct {
	*subject
	workload.Template
}

// shardTemplate is what all of a volume's shard pods share.
func (t *template) shardTemplate() corev1.PodSpec {
	spec := t.PodSpec("shard", "--dir="+dataPath+"/shard", "--listen=:"+strconv.Itoa(names.ShardPort), "--metrics-listen=:"+strconv.Itoa(names.MetricsPort))
	workload.MountKeys(&spec, "", names.ShardSecret(t.key.Name))
	spec.ReadinessGates = []corev1.PodReadinessGate{{ConditionType: names.CurrentGate}}
	container := &spec.Containers[0]
	container.Ports = []corev1.ContainerPort{{Name: "shard", ContainerPort: names.ShardPort}, {Name: "metrics", ContainerPort: names.MetricsPort}}
	container.VolumeMounts = append(container.VolumeMounts, corev1.VolumeMount{Name: "data", MountPath: dataPath})
	listening := corev1.ProbeHandler{TCPSocket: &corev1.TCPSocketAction{Port: intstr.FromInt32(names.ShardPort)}}
	// Probing each second is only worth it while the shard starts, however long that takes.
	container.StartupProbe = &corev1.Probe{ProbeHandler: listening, PeriodSeconds: 1, FailureThreshold: math.MaxInt32}
	container.ReadinessProbe = &corev1.Probe{ProbeHandler: listening, PeriodSeconds: 10, TimeoutSeconds: 5}
	return spec
}

// shardHash leaves out the limits that a namespace demands, so that a new quota restarts nothing.
func (t *template) shardHash() string {
	spec := &t.volume.Spec
	if len(spec.PodLabels)+len(spec.PodAnnotations) == 0 {
		return hash(new(t.shardTemplate()))
	}
	meta := metav1.ObjectMeta{Labels: workload.Plain(spec.PodLabels), Annotations: workload.Plain(spec.PodAnnotations)}
	return hash(&corev1.PodTemplateSpec{ObjectMeta: meta, Spec: t.shardTemplate()})
}

func hash(spec interface{ Marshal() ([]byte, error) }) string {
	encoded, _ := spec.Marshal() // cannot fail, and sorts its maps
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:8])
}
