package ecvolume

import (
	"crypto/sha256"
	"encoding/hex"
	"math"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// templateAnnotation is a hash of what a pod runs, and placementAnnotation of where it may run as well.
	templateAnnotation  = "ecvolume.io/template"
	placementAnnotation = "ecvolume.io/placement"

	program  = "/usr/local/bin/ecvolume"
	dataPath = "/data"
	tlsPath  = "/etc/ecvolume/tls"
	user     = int64(65532)
)

// template writes the specs of a volume's pods.
type template struct {
	*subject
	image string
}

// podSpec is what the shard, repair and scrub pods share. It meets the restricted Pod Security level.
func (t *template) podSpec(command, secret string, args ...string) corev1.PodSpec {
	spec := &t.volume.Spec
	return corev1.PodSpec{
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		PriorityClassName:            spec.PriorityClassName,
		ImagePullSecrets:             spec.ImagePullSecrets,
		// What a lost node means is the grace period's business. An eviction would only stop a shard that still works.
		Tolerations: append([]corev1.Toleration{
			{Key: corev1.TaintNodeNotReady, Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoExecute},
			{Key: corev1.TaintNodeUnreachable, Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoExecute},
		}, spec.Tolerations...),
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot: new(true), RunAsUser: new(user), RunAsGroup: new(user),
			FSGroup: new(user), FSGroupChangePolicy: new(corev1.FSGroupChangeOnRootMismatch),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Containers: []corev1.Container{{
			Name:            command,
			Image:           t.image,
			ImagePullPolicy: corev1.PullIfNotPresent,
			Command:         []string{program, command},
			Args: append(args,
				"--tls-ca="+tlsPath+"/"+names.CAKey, "--tls-cert="+tlsPath+"/"+names.CertKey, "--tls-key="+tlsPath+"/"+names.KeyKey),
			Resources:                requirements(spec.Resources),
			VolumeMounts:             []corev1.VolumeMount{{Name: "tls", MountPath: tlsPath, ReadOnly: true}},
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false),
				ReadOnlyRootFilesystem:   new(true),
				Capabilities:             &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
		}},
		Volumes: []corev1.Volume{{Name: "tls", VolumeSource: corev1.VolumeSource{
			Secret: &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o440))},
		}}},
	}
}

func requirements(resources v1alpha1.Resources) corev1.ResourceRequirements {
	if resources == (v1alpha1.Resources{}) {
		// A pod with no requests is the first to be evicted.
		resources.Requests = v1alpha1.ResourceAmounts{CPU: new(resource.MustParse("10m")), Memory: new(resource.MustParse("32Mi"))}
	}
	list := func(amounts v1alpha1.ResourceAmounts) corev1.ResourceList {
		list := corev1.ResourceList{}
		for name, amount := range map[corev1.ResourceName]*resource.Quantity{
			corev1.ResourceCPU: amounts.CPU, corev1.ResourceMemory: amounts.Memory, corev1.ResourceEphemeralStorage: amounts.EphemeralStorage,
		} {
			if amount != nil {
				list[name] = amount.DeepCopy()
			}
		}
		return list
	}
	return corev1.ResourceRequirements{Requests: list(resources.Requests), Limits: list(resources.Limits)}
}

// shardTemplate is what all of a volume's shard pods share.
func (t *template) shardTemplate() corev1.PodSpec {
	spec := t.podSpec("shard", names.ShardSecret(t.key.Name), "--dir="+dataPath+"/shard",
		"--listen=:"+strconv.Itoa(names.ShardPort), "--metrics-listen=:"+strconv.Itoa(names.MetricsPort))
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

func (t *template) shardHash() string { return hash(t.shardTemplate()) }

func hash(spec corev1.PodSpec) string {
	encoded, _ := spec.Marshal() // cannot fail, and sorts its maps
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:8])
}
