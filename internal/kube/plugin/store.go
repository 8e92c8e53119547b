package plugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	defaultStore = "ecvolume-store"
	// storePodLife ends a pod that the plugin was killed before it could delete.
	storePodLife = 7 * 24 * 60 * 60
)

// bucket is the flags that say which backups to look at. A pod does that, so the credentials stay in their namespace.
type bucket struct {
	*cluster
	secret, image string
	volumeID, id  string
}

func addStoreFlag(cmd *cobra.Command, secret *string) {
	cmd.Flags().StringVar(secret, "store", defaultStore, "`NAME` of the Secret that says where the backups are")
}

func (b *bucket) addFlags(cmd *cobra.Command) {
	addStoreFlag(cmd, &b.secret)
	cmd.Flags().StringVar(&b.volumeID, "source-volume", "", "only backups of the volume with this `UUID`")
	cmd.Flags().StringVar(&b.id, "id", "", "only the backup with this `ID`")
	cmd.Flags().StringVar(&b.image, "image", "", "ecvolume's `IMAGE`, for the pod that reads the bucket (default: a shard's, or the operator's)")
}

// run runs a verb of ecvolume backup, on the backups that the flags and a snapshot's name, if there is one, pick.
func (b *bucket) run(cmd *cobra.Command, stdout io.Writer, verb string, snapshot []string, more ...string) error {
	args := append([]string{"backup", verb}, more...)
	for _, name := range snapshot {
		args = append(args, "--snapshot="+name)
	}
	for _, flag := range []string{"source-volume", "id"} {
		if cmd.Flags().Changed(flag) {
			args = append(args, "--"+flag+"="+cmd.Flags().Lookup(flag).Value.String())
		}
	}
	pod, err := b.newPod(cmd.Context())
	if err != nil {
		return err
	}
	return (&relay{cluster: b.cluster, pod: pod}).with(cmd.Context(), func(r *relay) error {
		_, err := r.run(cmd.Context(), nil, stdout, args...)
		return err
	})
}

// newPod borrows from a shard of the namespace. One that is being restored has none, so then it goes by the operator.
func (b *bucket) newPod(ctx context.Context) (*corev1.Pod, error) {
	if err := b.connect(); err != nil {
		return nil, err
	}
	var shards, operators corev1.PodList
	if err := b.List(ctx, &shards, client.InNamespace(b.namespace), client.MatchingLabels{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.ShardComponent}); err != nil {
		return nil, err
	}
	spec := corev1.PodSpec{
		RestartPolicy: corev1.RestartPolicyNever, AutomountServiceAccountToken: new(false), ActiveDeadlineSeconds: new(int64(storePodLife)),
		// The image names its user.
		SecurityContext: &corev1.PodSecurityContext{RunAsNonRoot: new(true), SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}},
		Volumes: []corev1.Volume{{Name: "store", VolumeSource: corev1.VolumeSource{
			Secret: &corev1.SecretVolumeSource{SecretName: b.secret, Optional: new(true)},
		}}},
	}
	image := b.image
	if len(shards.Items) > 0 {
		newest := slices.MaxFunc(shards.Items, func(a, b corev1.Pod) int { return a.CreationTimestamp.Compare(b.CreationTimestamp.Time) })
		image, spec.ImagePullSecrets = cmp.Or(image, imageOf(&newest, names.ShardComponent)), newest.Spec.ImagePullSecrets
	} else if image == "" && b.List(ctx, &operators, client.MatchingLabels{"app.kubernetes.io/name": "ecvolume", names.ComponentLabel: "operator"}) == nil {
		// Anyone can label a pod, and this image is given the credentials.
		for i := range operators.Items {
			found := imageOf(&operators.Items[i], "operator")
			if image = cmp.Or(image, found); found != image {
				return nil, fmt.Errorf("the operator's pods run both %s and %s: choose with --image", image, found)
			}
		}
	}
	if image == "" {
		return nil, errors.New("give --image, since the namespace has no shard and the operator's pod cannot be seen")
	}
	spec.Containers = []corev1.Container{{
		Name: relayContainer, Image: image, ImagePullPolicy: corev1.PullIfNotPresent, Command: []string{"sleep", "infinity"},
		SecurityContext: &corev1.SecurityContext{
			AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
		},
		Resources: corev1.ResourceRequirements{
			Requests: corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("100m"), corev1.ResourceMemory: resource.MustParse("128Mi")},
			Limits:   corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("1"), corev1.ResourceMemory: resource.MustParse("384Mi")},
		},
		VolumeMounts: []corev1.VolumeMount{{Name: "store", MountPath: relayStoreDir, ReadOnly: true}},
	}}
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: b.namespace, GenerateName: "ecvolume-backups-", Labels: map[string]string{names.ComponentLabel: relayContainer}},
		Spec:       spec,
	}, nil
}

func imageOf(pod *corev1.Pod, container string) string {
	if i := slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == container }); i >= 0 {
		return pod.Spec.Containers[i].Image
	}
	return ""
}
