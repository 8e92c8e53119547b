package ecvolume

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// templateAnnotation is a hash of what a pod runs, and placementAnnotation of where it may run as well.
	templateAnnotation  = "ecvolume.io/template"
	placementAnnotation = "ecvolume.io/placement"

	// openShiftIDsAnnotation, on a namespace, is the range from which OpenShift takes its pods' users.
	openShiftIDsAnnotation = "openshift.io/sa.scc.uid-range"

	program  = "/usr/local/bin/ecvolume"
	dataPath = "/data"
	tlsPath  = "/etc/ecvolume/tls"
	user     = int64(65532)
)

// template writes the specs of a volume's pods.
type template struct {
	*subject
	image string
	// idsAssigned is true where the cluster chooses each pod's user and groups, and refuses a pod that chooses its own.
	idsAssigned bool
}

func (t *template) observe(ctx context.Context, cache client.Reader) error {
	var namespace corev1.Namespace
	// A namespace that the cache has yet to show must not make every pod look outdated, so its absence is an error.
	err := cache.Get(ctx, types.NamespacedName{Name: t.key.Namespace}, &namespace, client.UnsafeDisableDeepCopy)
	t.idsAssigned = namespace.Annotations[openShiftIDsAnnotation] != ""
	return err
}

// A mesh's proxy would cut into the shards' own TLS, and keep a Job from ending.
var (
	noMeshLabels      = labels.Set{"sidecar.istio.io/inject": "false", "istio.io/dataplane-mode": "none", "kuma.io/sidecar-injection": "disabled"}
	noMeshAnnotations = labels.Set{"linkerd.io/inject": "disabled", "consul.hashicorp.com/connect-inject": "false"}
)

// decorate adds the owner's labels and annotations to a pod's. They may override the defaults, but not what it has.
func (t *template) decorate(meta *metav1.ObjectMeta) {
	meta.Labels = labels.Merge(labels.Merge(noMeshLabels, plain(t.volume.Spec.PodLabels)), meta.Labels)
	meta.Annotations = labels.Merge(labels.Merge(noMeshAnnotations, plain(t.volume.Spec.PodAnnotations)), meta.Annotations)
}

func plain[Value ~string](values map[string]Value) labels.Set {
	set := labels.Set{}
	for key, value := range values {
		set[key] = string(value)
	}
	return set
}

func (t *template) securityContext() *corev1.PodSecurityContext {
	security := &corev1.PodSecurityContext{
		RunAsNonRoot: new(true), FSGroupChangePolicy: new(corev1.FSGroupChangeOnRootMismatch),
		SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
	}
	if !t.idsAssigned {
		security.RunAsUser, security.RunAsGroup, security.FSGroup = new(user), new(user), new(user)
	}
	return security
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
		SecurityContext: t.securityContext(),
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

// shardHash leaves out the limits that a namespace demands, so that a new quota restarts nothing.
func (t *template) shardHash() string {
	spec := &t.volume.Spec
	if len(spec.PodLabels)+len(spec.PodAnnotations) == 0 {
		return hash(new(t.shardTemplate()))
	}
	meta := metav1.ObjectMeta{Labels: plain(spec.PodLabels), Annotations: plain(spec.PodAnnotations)}
	return hash(&corev1.PodTemplateSpec{ObjectMeta: meta, Spec: t.shardTemplate()})
}

func hash(spec interface{ Marshal() ([]byte, error) }) string {
	encoded, _ := spec.Marshal() // cannot fail, and sorts its maps
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:8])
}
