package plugin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

const (
	relayStartTimeout = 5 * time.Minute
	relayContainer    = "relay"
	relayStoreDir     = "/etc/ecvolume/store"
	relayTLSDir       = "/etc/ecvolume/tls/"
)

// relay is a pod beside the shards in which the plugin runs ecvolume, since
// the shards cannot be reached from outside the cluster.
type relay struct {
	*cluster
	pod *corev1.Pod
	// target is nil for a pod that has a store of backups instead.
	target *v1alpha1.ECVolume
}

// withRelay starts a pod for use, and deletes it afterwards. A fixed name lets
// the API server rule out two at once; the zero name is a unique one.
func (c *cluster) withRelay(ctx context.Context, volume *v1alpha1.ECVolume, name string, use func(*relay) error) error {
	var shards corev1.PodList
	err := c.List(ctx, &shards, client.InNamespace(volume.Namespace),
		client.MatchingLabels{names.VolumeLabel: volume.Name, names.ComponentLabel: names.ShardComponent})
	if err != nil {
		return err
	}
	if len(shards.Items) == 0 {
		return fmt.Errorf("volume %s has no shard pods", volume.Name)
	}
	// After an upgrade, the newest pod is the first to have the new image.
	newest := slices.MaxFunc(shards.Items, func(a, b corev1.Pod) int { return a.CreationTimestamp.Compare(b.CreationTimestamp.Time) })
	return (&relay{cluster: c, target: volume, pod: newRelayPod(volume, name, &newest)}).with(ctx, use)
}

// with starts the relay's pod for use, and deletes it afterwards.
func (r *relay) with(ctx context.Context, use func(*relay) error) error {
	err := r.Create(ctx, r.pod)
	if apierrors.IsAlreadyExists(err) {
		return fmt.Errorf("pod %s exists: wait for its work to end, or delete it if it was left behind", r.pod.Name)
	} else if err != nil {
		return err
	}
	if err = r.awaitRunning(ctx); err == nil {
		err = use(r)
	}
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	return errors.Join(err, client.IgnoreNotFound(r.Delete(cleanup, r.pod, client.GracePeriodSeconds(0), client.Preconditions{UID: &r.pod.UID})))
}

// newRelayPod borrows a shard's image and confinement.
func newRelayPod(volume *v1alpha1.ECVolume, name string, model *corev1.Pod) *corev1.Pod {
	shard := &model.Spec
	container := &shard.Containers[max(0, slices.IndexFunc(shard.Containers, func(c corev1.Container) bool { return c.Name == names.ShardComponent }))]
	// A shard's labels keep service meshes out, and let it through the owner's network policies. Of its annotations
	// only those do: others, such as a network's, belong to the one pod.
	labels, annotations := maps.Clone(model.Labels), maps.Clone(model.Annotations)
	maps.DeleteFunc(labels, func(key, _ string) bool {
		return key == names.ManagedByLabel || strings.HasPrefix(key, names.Driver+"/")
	})
	labels[names.VolumeLabel], labels[names.ComponentLabel] = volume.Name, relayContainer
	maps.DeleteFunc(annotations, func(key, _ string) bool {
		_, owners := volume.Spec.PodAnnotations[key]
		return !owners && !strings.HasSuffix(key, "inject")
	})
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: volume.Namespace, Name: name, GenerateName: volume.Name + "-relay-",
			Labels:          labels,
			Annotations:     annotations,
			OwnerReferences: []metav1.OwnerReference{{APIVersion: volume.APIVersion, Kind: volume.Kind, Name: volume.Name, UID: volume.UID}},
		},
		Spec: corev1.PodSpec{
			RestartPolicy:                corev1.RestartPolicyNever,
			AutomountServiceAccountToken: new(false),
			SecurityContext:              shard.SecurityContext,
			ImagePullSecrets:             shard.ImagePullSecrets,
			NodeSelector:                 volume.Spec.NodeSelector,
			Tolerations:                  volume.Spec.Tolerations,
			Containers: []corev1.Container{{
				Name:            relayContainer,
				Image:           container.Image,
				ImagePullPolicy: container.ImagePullPolicy,
				SecurityContext: container.SecurityContext,
				Resources:       container.Resources,
				Command:         []string{"sleep", "infinity"},
				VolumeMounts:    []corev1.VolumeMount{{Name: "tls", MountPath: relayTLSDir, ReadOnly: true}},
			}},
			Volumes: []corev1.Volume{{Name: "tls", VolumeSource: corev1.VolumeSource{
				Secret: &corev1.SecretVolumeSource{SecretName: names.ClientSecret(volume.Name)},
			}}},
		},
	}
}

func (r *relay) awaitRunning(ctx context.Context) error {
	for start := time.Now(); r.pod.Status.Phase != corev1.PodRunning; {
		if storage.Ended(r.pod) || time.Since(start) > relayStartTimeout {
			return fmt.Errorf("pod %s did not start: see 'kubectl events --for pod/%[1]s'", r.pod.Name)
		}
		if err := pause.For(ctx, pollInterval/4); err != nil {
			return err
		}
		if err := r.Get(ctx, client.ObjectKeyFromObject(r.pod), r.pod); err != nil {
			return err
		}
	}
	return nil
}

// run runs a verb of ecvolume on the volume's shards or the store, and returns its standard error.
func (r *relay) run(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) (_ string, err error) {
	command := append([]string{"/usr/local/bin/ecvolume"}, args...)
	if r.target == nil {
		command = append(command, "--store-dir="+relayStoreDir)
	} else {
		command = append(command, "--shards="+strings.Join(r.target.Status.Addresses(), ","), "--volume-id="+r.target.Status.VolumeID,
			"--timeout=1m", "--tls-ca="+relayTLSDir+names.CAKey, "--tls-cert="+relayTLSDir+names.CertKey, "--tls-key="+relayTLSDir+names.KeyKey)
	}
	var stderr bytes.Buffer
	err = r.exec(ctx, r.pod, relayContainer, command, remotecommand.StreamOptions{Stdin: stdin, Stdout: stdout, Stderr: &stderr})
	if err != nil && ctx.Err() == nil && stderr.Len() > 0 {
		err = relayedError(verbOf(args), stderr.String())
	}
	return stderr.String(), err
}

func verbOf(args []string) string {
	if args[0] == "backup" || args[0] == "snapshot" {
		return strings.Join(args[:2], " ")
	}
	return args[0]
}

// relayedError finds why a verb failed among what it logged.
func relayedError(verb, stderr string) error {
	if _, why, found := strings.Cut("\n"+stderr, "\necvolume "+verb+": "); found {
		stderr = why
	}
	return errors.New(strings.TrimSpace(stderr))
}

// relaySummary is the part of ecvolume's JSON summaries that the plugin uses.
type relaySummary struct {
	Bytes         int64 `json:"bytes"`
	CapacityBytes int64 `json:"capacityBytes,omitempty"`
}

// summaryOf runs a verb that ends with a summary, which also proves that it ended.
func summaryOf[S any](ctx context.Context, r *relay, stdin io.Reader, args ...string) (summary S, err error) {
	var stdout bytes.Buffer
	if _, err := r.run(ctx, stdin, &stdout, append(args, "--output=json")...); err != nil {
		return summary, err
	}
	if err := json.Unmarshal(stdout.Bytes(), &summary); err != nil {
		return summary, fmt.Errorf("the connection to pod %s broke: %w", r.pod.Name, err)
	}
	return summary, nil
}
