package attachment

import (
	"crypto/sha256"
	"fmt"
	"math"
	"path"
	"strings"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// generationAnnotation holds a pod's generation, and on a PV the last one given out.
	generationAnnotation = "ecvolume.io/attachment-generation"
	configAnnotation     = "ecvolume.io/engine"
	podLabel             = "ecvolume.io/attachment"

	// stopGraceSeconds covers the engine's wait for its disk to be let go, and then its last flush.
	stopGraceSeconds = 60

	configDir      = "/etc/ecvolume/engine"
	configFile     = "config"
	credentialsDir = "/etc/ecvolume/tls"
)

// podName is the same for each of an attachment's pods, so that there cannot be two.
func podName(attachment *storagev1.VolumeAttachment) string {
	sum := sha256.Sum256([]byte(attachment.Name))
	return fmt.Sprintf("ecvolume-attachment-%x", sum[:10])
}

func configOf(volume *v1alpha1.ECVolume) string {
	config := engine.Config{Shards: volume.Status.Addresses()}
	if volume.Status.Capacity != nil {
		config.Capacity = volume.Status.Capacity.Value()
	}
	return config.String()
}

// objectMeta makes the VolumeAttachment the controller: a drain refuses a pod that has none.
func objectMeta(namespace string, attachment *storagev1.VolumeAttachment) metav1.ObjectMeta {
	volume, _ := VolumeOf(attachment)
	return metav1.ObjectMeta{
		Namespace: namespace,
		Name:      podName(attachment),
		Labels: labels.Merge(volumeLabels(volume), labels.Set{
			names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.AttachmentComponent, podLabel: podName(attachment),
		}),
		OwnerReferences: []metav1.OwnerReference{{
			APIVersion: storagev1.SchemeGroupVersion.String(), Kind: "VolumeAttachment",
			Name: attachment.Name, UID: attachment.UID, Controller: new(true),
		}},
	}
}

// newBudget holds off evictions until the volume is detached, and the pod deleted with it.
func newBudget(namespace string, attachment *storagev1.VolumeAttachment) *policyv1.PodDisruptionBudget {
	return &policyv1.PodDisruptionBudget{
		ObjectMeta: objectMeta(namespace, attachment),
		Spec: policyv1.PodDisruptionBudgetSpec{
			MinAvailable: new(intstr.FromInt32(1)),
			Selector:     &metav1.LabelSelector{MatchLabels: map[string]string{podLabel: podName(attachment)}},
		},
	}
}

// newPod is privileged, so nothing of the ECVolume's spec may reach it.
func newPod(options Options, attachment *storagev1.VolumeAttachment, volume *v1alpha1.ECVolume, generation uint32) *corev1.Pod {
	meta := objectMeta(options.Namespace, attachment)
	meta.Annotations = map[string]string{generationAnnotation: fmt.Sprint(generation), configAnnotation: configOf(volume)}
	return &corev1.Pod{
		ObjectMeta: meta,
		Spec: corev1.PodSpec{
			NodeName:                      attachment.Spec.NodeName,
			RestartPolicy:                 corev1.RestartPolicyNever,
			TerminationGracePeriodSeconds: new(int64(stopGraceSeconds)),
			PriorityClassName:             "system-node-critical",
			Tolerations:                   []corev1.Toleration{{Operator: corev1.TolerationOpExists}},
			ServiceAccountName:            "ecvolume-csi-node",
			AutomountServiceAccountToken:  new(false),
			EnableServiceLinks:            new(false),
			Containers:                    []corev1.Container{newContainer(options.Image, volume, generation)},
			Volumes: []corev1.Volume{
				{Name: "dev", VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: "/dev"}}},
				{Name: "engines", VolumeSource: corev1.VolumeSource{
					HostPath: &corev1.HostPathVolumeSource{Path: engine.SocketDir, Type: new(corev1.HostPathDirectoryOrCreate)},
				}},
				{Name: "tls", VolumeSource: corev1.VolumeSource{
					Secret: &corev1.SecretVolumeSource{SecretName: names.AttachmentSecret(string(volume.UID)), DefaultMode: new(int32(0o400))},
				}},
				{Name: "config", VolumeSource: corev1.VolumeSource{DownwardAPI: &corev1.DownwardAPIVolumeSource{
					Items: []corev1.DownwardAPIVolumeFile{{
						Path: configFile, FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.annotations['" + configAnnotation + "']"},
					}},
				}}},
			},
		},
	}
}

func newContainer(image string, volume *v1alpha1.ECVolume, generation uint32) corev1.Container {
	socket := string(engine.SocketOf(engine.SocketDir, csi.Handle(client.ObjectKeyFromObject(volume)), generation))
	return corev1.Container{
		Name:            "engine",
		Image:           image,
		ImagePullPolicy: corev1.PullIfNotPresent,
		Command: []string{
			"/usr/local/bin/ecvolume-operator", "attach",
			"--volume-id=" + volume.Status.VolumeID,
			fmt.Sprint("--generation=", generation),
			"--socket=" + socket,
			"--config=" + path.Join(configDir, configFile),
			"--tls-dir=" + credentialsDir,
			fmt.Sprint("--metrics-listen=:", names.MetricsPort),
			fmt.Sprint("--control-listen=:", names.ControlPort),
		},
		Ports:           []corev1.ContainerPort{{Name: "metrics", ContainerPort: names.MetricsPort}, {Name: "control", ContainerPort: names.ControlPort}},
		SecurityContext: &corev1.SecurityContext{Privileged: new(true), RunAsUser: new(int64(0))},
		// No limit: the engine bounds its own memory, and killing it takes the disk from its pod.
		Resources: corev1.ResourceRequirements{Requests: corev1.ResourceList{
			corev1.ResourceCPU: resource.MustParse("50m"), corev1.ResourceMemory: resource.MustParse("128Mi"),
		}},
		// The engine waits for its shards for as long as it takes.
		StartupProbe: &corev1.Probe{
			ProbeHandler:  corev1.ProbeHandler{Exec: &corev1.ExecAction{Command: []string{"test", "-S", socket}}},
			PeriodSeconds: 1, TimeoutSeconds: 5, FailureThreshold: math.MaxInt32,
		},
		TerminationMessagePath:   "/termination-log", // the default is in the node's /dev
		TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
		VolumeMounts: []corev1.VolumeMount{
			{Name: "dev", MountPath: "/dev"},
			{Name: "engines", MountPath: engine.SocketDir},
			{Name: "tls", MountPath: credentialsDir, ReadOnly: true},
			{Name: "config", MountPath: configDir, ReadOnly: true},
		},
	}
}

// failureOf gives an ended pod's last words.
func failureOf(pod *corev1.Pod) string {
	reason := pod.Status.Message
	for _, container := range pod.Status.ContainerStatuses {
		if ended := container.State.Terminated; ended != nil {
			message := strings.TrimSpace(ended.Message)
			reason = fmt.Sprintf("%s (%s, exit code %d)", message[strings.LastIndexByte(message, '\n')+1:], ended.Reason, ended.ExitCode)
		}
	}
	return fmt.Sprintf("attachment pod %s/%s ended: %s", pod.Namespace, pod.Name, reason)
}
