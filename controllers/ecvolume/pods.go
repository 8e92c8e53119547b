package ecvolume

import (
	"crypto/sha256"
	"encoding/hex"
	"math"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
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

// podSpec is what the shard, repair and scrub pods share. It meets the restricted Pod Security level.
func (p *pass) podSpec(command, secret string, args ...string) corev1.PodSpec {
	spec := &p.volume.Spec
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
			Image:           p.Image,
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

func (p *pass) shardMeta(index, incarnation int) metav1.ObjectMeta {
	meta := p.meta(names.Shard(p.key.Name, index, incarnation), names.ShardComponent)
	meta.Labels[names.IndexLabel], meta.Labels[names.IncarnationLabel] = strconv.Itoa(index), strconv.Itoa(incarnation)
	meta.Labels[names.DiskLabel] = diskLabel(index, incarnation)
	return meta
}

func diskLabel(index, incarnation int) string {
	return strconv.Itoa(index) + "-" + strconv.Itoa(incarnation)
}

// shardTemplate is what all of a volume's shard pods share.
func (p *pass) shardTemplate() corev1.PodSpec {
	spec := p.podSpec("shard", names.ShardSecret(p.key.Name), "--dir="+dataPath+"/shard",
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

func (p *pass) templateHash() string { return hash(p.shardTemplate()) }

func hash(spec corev1.PodSpec) string {
	encoded, _ := spec.Marshal() // cannot fail, and sorts its maps
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:8])
}

func (p *pass) shardPod(disk *decide.Disk) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: p.shardMeta(disk.Index, disk.Incarnation), Spec: p.shardTemplate()}
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: "data", VolumeSource: corev1.VolumeSource{
		PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: disk.Name},
	}})
	if placement := p.observed.Place(disk, int(p.volume.Spec.MaxShardsPerDomain)); !placement.Pinned {
		pod.Spec.NodeSelector = p.volume.Spec.NodeSelector
		pod.Spec.TopologySpreadConstraints = p.spread(disk)
		pod.Spec.Affinity = p.affinity(placement)
	}
	pod.Annotations = map[string]string{templateAnnotation: p.templateHash(), placementAnnotation: hash(pod.Spec)}
	return pod
}

// spread caps the shards in a domain. The selector leaves out the shard's other disks, but must match the pod itself:
// the scheduler adds the pod to the count only then, and would otherwise let in one too many.
func (p *pass) spread(disk *decide.Disk) []corev1.TopologySpreadConstraint {
	spec := &p.volume.Spec
	shards := &metav1.LabelSelector{MatchLabels: p.labels(names.ShardComponent)}
	for _, other := range p.observed.Shards[disk.Index].Disks {
		if other != disk {
			shards.MatchExpressions = append(shards.MatchExpressions, metav1.LabelSelectorRequirement{
				Key: names.DiskLabel, Operator: metav1.LabelSelectorOpNotIn, Values: []string{diskLabel(other.Index, other.Incarnation)},
			})
		}
	}
	constraints := []corev1.TopologySpreadConstraint{{
		// With fewer domains than minDomains the least count is taken to be zero, which turns the skew into a cap.
		TopologyKey: spec.TopologyKey, MaxSkew: spec.MaxShardsPerDomain, MinDomains: new(int32(math.MaxInt32)),
		WhenUnsatisfiable: corev1.DoNotSchedule, LabelSelector: shards, NodeAffinityPolicy: new(corev1.NodeInclusionPolicyIgnore),
	}}
	if spec.MaxShardsPerDomain > 1 {
		// Under the cap, still share as little as the cluster allows.
		evenly := corev1.TopologySpreadConstraint{TopologyKey: spec.TopologyKey, MaxSkew: 1, WhenUnsatisfiable: corev1.ScheduleAnyway, LabelSelector: shards}
		constraints = append(constraints, evenly)
		if evenly.TopologyKey != corev1.LabelHostname {
			evenly.TopologyKey = corev1.LabelHostname
			constraints = append(constraints, evenly)
		}
	}
	return constraints
}

func (p *pass) affinity(placement decide.Placement) *corev1.Affinity {
	var term corev1.NodeSelectorTerm
	if len(placement.FullDomains) > 0 {
		term.MatchExpressions = []corev1.NodeSelectorRequirement{
			{Key: p.volume.Spec.TopologyKey, Operator: corev1.NodeSelectorOpNotIn, Values: placement.FullDomains},
		}
	}
	for _, node := range placement.AvoidNodes {
		term.MatchFields = append(term.MatchFields,
			corev1.NodeSelectorRequirement{Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpNotIn, Values: []string{node}})
	}
	if term.MatchExpressions == nil && term.MatchFields == nil {
		return nil
	}
	return &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{
		RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{term}},
	}}
}
