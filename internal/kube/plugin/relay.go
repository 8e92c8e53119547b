package plugin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes/scheme"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/remotecommand"
	"k8s.io/streaming/pkg/httpstream"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

const (
	relayStartTimeout = 5 * time.Minute
	relayTLSDir       = "/etc/ecvolume/tls/"
)

// relay is a pod beside the shards in which the plugin runs ecvolume, since
// the shards cannot be reached from outside the cluster.
type relay struct {
	*cluster
	pod    *corev1.Pod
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
	r := &relay{cluster: c, target: volume, pod: newRelayPod(volume, name, &shards.Items[0].Spec)}
	if err := c.Create(ctx, r.pod); apierrors.IsAlreadyExists(err) {
		return fmt.Errorf("pod %s exists: wait for its work to end, or delete it if it was left behind", name)
	} else if err != nil {
		return err
	}
	if err = r.awaitRunning(ctx); err == nil {
		err = use(r)
	}
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	return errors.Join(err, client.IgnoreNotFound(c.Delete(cleanup, r.pod, client.GracePeriodSeconds(0), client.Preconditions{UID: &r.pod.UID})))
}

// newRelayPod borrows a shard's image and confinement.
func newRelayPod(volume *v1alpha1.ECVolume, name string, shard *corev1.PodSpec) *corev1.Pod {
	container := &shard.Containers[0]
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: volume.Namespace, Name: name, GenerateName: volume.Name + "-relay-",
			Labels:          map[string]string{names.VolumeLabel: volume.Name, names.ComponentLabel: "relay"},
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
				Name:            "relay",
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

// run runs a verb of ecvolume on the volume's shards.
func (r *relay) run(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) error {
	command := append([]string{"/usr/local/bin/ecvolume"}, args...)
	command = append(command, "--shards="+strings.Join(r.target.Status.Addresses(), ","), "--volume-id="+r.target.Status.VolumeID,
		"--timeout=1m", "--tls-ca="+relayTLSDir+names.CAKey, "--tls-cert="+relayTLSDir+names.CertKey, "--tls-key="+relayTLSDir+names.KeyKey)
	executor, err := r.executor(&corev1.PodExecOptions{Command: command, Stdin: stdin != nil, Stdout: true, Stderr: true})
	if err != nil {
		return err
	}
	var stderr bytes.Buffer
	err = executor.StreamWithContext(ctx, remotecommand.StreamOptions{Stdin: stdin, Stdout: stdout, Stderr: &stderr})
	if err != nil && ctx.Err() == nil && stderr.Len() > 0 {
		return relayedError(args[0], stderr.String())
	}
	return err
}

// relayedError finds why a verb failed among what it logged.
func relayedError(verb, stderr string) error {
	if _, why, found := strings.Cut("\n"+stderr, "\necvolume "+verb+": "); found {
		stderr = why
	}
	return errors.New(strings.TrimSpace(stderr))
}

// executor speaks WebSocket, and SPDY to what does not.
func (r *relay) executor(options *corev1.PodExecOptions) (remotecommand.Executor, error) {
	core, err := corev1client.NewForConfig(r.config)
	if err != nil {
		return nil, err
	}
	url := core.RESTClient().Post().Namespace(r.pod.Namespace).Resource("pods").Name(r.pod.Name).
		SubResource("exec").VersionedParams(options, scheme.ParameterCodec).URL()
	webSocket, webSocketErr := remotecommand.NewWebSocketExecutor(r.config, http.MethodGet, url.String())
	spdy, spdyErr := remotecommand.NewSPDYExecutor(r.config, http.MethodPost, url)
	if err := errors.Join(webSocketErr, spdyErr); err != nil {
		return nil, err
	}
	return remotecommand.NewFallbackExecutor(webSocket, spdy, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	})
}

// relaySummary is the part of ecvolume's JSON summaries that the plugin uses.
type relaySummary struct {
	Bytes         int64 `json:"bytes"`
	CapacityBytes int64 `json:"capacityBytes,omitempty"`
}

// summary runs a verb that ends with a summary, which also proves that it ended.
func (r *relay) summary(ctx context.Context, stdin io.Reader, args ...string) (summary relaySummary, err error) {
	var stdout bytes.Buffer
	if err := r.run(ctx, stdin, &stdout, append(args, "--output=json")...); err != nil {
		return summary, err
	}
	if err := json.Unmarshal(stdout.Bytes(), &summary); err != nil {
		return summary, fmt.Errorf("the connection to pod %s broke: %w", r.pod.Name, err)
	}
	return summary, nil
}
