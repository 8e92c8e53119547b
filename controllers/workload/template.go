// Package workload writes the unprivileged pods and Jobs that run beside a volume, and reads how the Jobs ended.
package workload

import (
	"context"
	"path"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// openShiftIDsAnnotation, on a namespace, is the range from which OpenShift takes its pods' users.
	openShiftIDsAnnotation = "openshift.io/sa.scc.uid-range"

	program     = "/usr/local/bin/ecvolume"
	secretsPath = "/etc/ecvolume"
	user        = int64(65532)
)

// A Template writes the specs of a volume's pods.
type Template struct {
	Volume *v1alpha1.ECVolume
	Image  string
	// idsAssigned is true where the cluster chooses each pod's user and groups, and refuses a pod that chooses its own.
	idsAssigned bool
}

// Observe learns what the volume's namespace demands.
func (t *Template) Observe(ctx context.Context, cache client.Reader) error {
	var namespace corev1.Namespace
	// A namespace that the cache has yet to show must not make every pod look outdated, so its absence is an error.
	err := cache.Get(ctx, types.NamespacedName{Name: t.Volume.Namespace}, &namespace, client.UnsafeDisableDeepCopy)
	t.idsAssigned = namespace.Annotations[openShiftIDsAnnotation] != ""
	return err
}

// A mesh's proxy would cut into the shards' own TLS, and keep a Job from ending.
var (
	noMeshLabels      = labels.Set{"sidecar.istio.io/inject": "false", "istio.io/dataplane-mode": "none", "kuma.io/sidecar-injection": "disabled"}
	noMeshAnnotations = labels.Set{"linkerd.io/inject": "disabled", "consul.hashicorp.com/connect-inject": "false"}
)

// Decorate adds the owner's labels and annotations to a pod's. They may override the defaults, but not what it has.
func (t *Template) Decorate(meta *metav1.ObjectMeta) {
	meta.Labels = labels.Merge(labels.Merge(noMeshLabels, Plain(t.Volume.Spec.PodLabels)), meta.Labels)
	meta.Annotations = labels.Merge(labels.Merge(noMeshAnnotations, Plain(t.Volume.Spec.PodAnnotations)), meta.Annotations)
}

// Plain returns labels or annotations as strings.
func Plain[Value ~string](values map[string]Value) labels.Set {
	set := labels.Set{}
	for key, value := range values {
		set[key] = string(value)
	}
	return set
}

func (t *Template) securityContext() *corev1.PodSecurityContext {
	security := &corev1.PodSecurityContext{
		RunAsNonRoot: new(true), FSGroupChangePolicy: new(corev1.FSGroupChangeOnRootMismatch),
		SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
	}
	if !t.idsAssigned {
		security.RunAsUser, security.RunAsGroup, security.FSGroup = new(user), new(user), new(user)
	}
	return security
}

// PodSpec is what all of the pods share. It meets the restricted Pod Security level.
func (t *Template) PodSpec(command string, args ...string) corev1.PodSpec {
	spec := &t.Volume.Spec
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
			Name:                     command,
			Image:                    t.Image,
			ImagePullPolicy:          corev1.PullIfNotPresent,
			Command:                  []string{program, command},
			Args:                     args,
			Resources:                requirements(spec.Resources),
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false),
				ReadOnlyRootFilesystem:   new(true),
				Capabilities:             &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
		}},
	}
}

// MountKeys gives a pod a volume's keys, by the flags that begin with a prefix.
func MountKeys(pod *corev1.PodSpec, prefix, secret string) {
	dir, container := mount(pod, prefix+"tls", corev1.SecretVolumeSource{SecretName: secret}), &pod.Containers[0]
	container.Args = append(container.Args, "--"+prefix+"tls-ca="+path.Join(dir, names.CAKey),
		"--"+prefix+"tls-cert="+path.Join(dir, names.CertKey), "--"+prefix+"tls-key="+path.Join(dir, names.KeyKey))
}

// MountStore gives a pod the Secret that says where backups are. Without that the pod still starts, and says what is wrong.
func MountStore(pod *corev1.PodSpec, secret string) {
	dir := mount(pod, "store", corev1.SecretVolumeSource{SecretName: secret, Optional: new(true)})
	pod.Containers[0].Args = append(pod.Containers[0].Args, "--store-dir="+dir)
}

func mount(pod *corev1.PodSpec, name string, secret corev1.SecretVolumeSource) (dir string) {
	dir, secret.DefaultMode = path.Join(secretsPath, name), new(int32(0o440))
	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: name, VolumeSource: corev1.VolumeSource{Secret: &secret}})
	pod.Containers[0].VolumeMounts = append(pod.Containers[0].VolumeMounts, corev1.VolumeMount{Name: name, MountPath: dir, ReadOnly: true})
	return dir
}
