package ecvolume_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/cli"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// container is a pod's command, running in this process.
type container struct {
	pod, node, ip string
	// nudge is the pod's annotations when its Secret was last written out.
	nudge           string
	listening, hung bool
	cancel          context.CancelFunc
	done            chan struct{}
	err             error
}

func (c *container) ended() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// Every shard listens on the same port. Starting at random keeps test runs on one machine apart.
var (
	firstIP = uint32(1+rand.IntN(250)) << 16
	usedIPs atomic.Uint32
)

func newIP() string {
	n := firstIP + usedIPs.Add(1)
	return netip.AddrFrom4([4]byte{127, byte(n >> 16), byte(n >> 8), byte(n)}).String()
}

func ecvolumeCommand(ctx context.Context, args ...string) error {
	command := cli.NewCommand()
	command.SetArgs(args)
	command.SetOut(io.Discard)
	command.SetErr(io.Discard)
	return command.ExecuteContext(ctx)
}

func (c *cluster) disk(claim string) string { return filepath.Join(c.dir, claim) }

func (c *cluster) kill(chosen func(*container) bool) {
	for uid, container := range c.containers {
		if chosen(container) {
			container.cancel()
			<-container.done
			delete(c.containers, uid)
		}
	}
}

// hang stops a pod's server without its kubelet noticing.
func (c *cluster) hang(pod string) (ip string) {
	for _, container := range c.containers {
		if container.pod == pod {
			container.cancel()
			<-container.done
			container.hung, ip = true, container.ip
		}
	}
	return ip
}

// project writes a Secret's keys into a directory of their own.
func (c *cluster) project(ctx context.Context, name string) (string, error) {
	var secret corev1.Secret
	dir := filepath.Join(c.dir, name)
	if err := env.Client.Get(ctx, types.NamespacedName{Namespace: c.name, Name: name}, &secret); err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	for key, value := range secret.Data {
		fresh := filepath.Join(dir, ".."+key+newIP())
		if err := os.WriteFile(fresh, value, 0o600); err != nil {
			return "", err
		}
		if err := os.Rename(fresh, filepath.Join(dir, key)); err != nil {
			return "", err
		}
	}
	return dir, nil
}

func (c *cluster) holds(pod *corev1.Pod) bool {
	return c.holdJobs || c.holdIf != nil && c.holdIf(pod)
}

func (c *cluster) runPod(ctx context.Context, pod *corev1.Pod) {
	running, isShard := c.containers[pod.UID], pod.Spec.RestartPolicy == corev1.RestartPolicyAlways
	switch {
	case pod.DeletionTimestamp != nil:
		c.kill(func(other *container) bool { return other == running })
		_ = env.Client.Delete(ctx, pod, client.GracePeriodSeconds(0), client.Preconditions{UID: &pod.UID})
		return
	case pod.Status.Phase == corev1.PodSucceeded, pod.Status.Phase == corev1.PodFailed, running == nil && !isShard && c.holds(pod),
		running != nil && running.hung:
		return
	}
	if isShard && running != nil && !running.listening && running.ended() {
		running = nil // It failed to start, and a kubelet tries again.
	}
	summaryFile := filepath.Join(c.dir, string(pod.UID))
	if nudge := fmt.Sprint(pod.Annotations); running == nil || running.nudge != nudge {
		dirs := map[string]string{"data": c.disk(pod.Name)}
		for _, volume := range pod.Spec.Volumes {
			if secret := volume.Secret; secret != nil {
				dir, err := c.project(ctx, secret.SecretName)
				if apierrors.IsNotFound(err) && secret.Optional != nil {
					dir, err = os.MkdirTemp(c.dir, "")
				}
				if dirs[volume.Name] = dir; err != nil {
					return
				}
			}
		}
		if running == nil {
			running = c.start(pod, dirs, summaryFile)
		}
		running.nudge = nudge
	}
	if isShard && !running.listening {
		connection, err := net.Dial("tcp", net.JoinHostPort(running.ip, strconv.Itoa(names.ShardPort)))
		if err != nil {
			c.wake()
			return
		}
		_ = connection.Close()
		running.listening = true
	}

	status := pod.Status.DeepCopy()
	status.Phase, status.PodIP, status.PodIPs = corev1.PodRunning, running.ip, []corev1.PodIP{{IP: running.ip}}
	if !slices.ContainsFunc(status.Conditions, func(c corev1.PodCondition) bool { return c.Type == corev1.ContainersReady }) {
		status.Conditions = append(status.Conditions, corev1.PodCondition{Type: corev1.ContainersReady, Status: corev1.ConditionTrue, LastTransitionTime: metav1.Now()})
	}
	if running.ended() {
		message, _ := os.ReadFile(summaryFile)
		exit := &corev1.ContainerStateTerminated{Message: string(message)}
		if status.Phase = corev1.PodSucceeded; running.err != nil {
			status.Phase, exit.ExitCode = corev1.PodFailed, 1
		}
		status.ContainerStatuses = []corev1.ContainerStatus{{Name: pod.Spec.Containers[0].Name, State: corev1.ContainerState{Terminated: exit}}}
		if c.sidecars && !isShard {
			sidecar := corev1.ContainerStatus{Name: "proxy", State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}}
			status.Phase, status.ContainerStatuses = corev1.PodRunning, append([]corev1.ContainerStatus{sidecar}, status.ContainerStatuses...)
		}
	}
	if !equality.Semantic.DeepEqual(status, &pod.Status) {
		pod.Status = *status
		_ = env.Client.Status().Update(ctx, pod)
	}
}

func (c *cluster) start(pod *corev1.Pod, dirs map[string]string, summaryFile string) *container {
	ctx, cancel := context.WithCancel(context.Background())
	started := &container{pod: pod.Name, node: pod.Spec.NodeName, ip: newIP(), cancel: cancel, done: make(chan struct{})}
	c.containers[pod.UID] = started

	spec := pod.Spec.Containers[0]
	paths := []string{"-listen=", "-listen=" + started.ip, "=" + spec.TerminationMessagePath, "=" + summaryFile}
	for _, mount := range spec.VolumeMounts {
		paths = append(paths, "="+mount.MountPath, "="+dirs[mount.Name])
	}
	args := slices.Concat(spec.Command[1:], spec.Args)
	args = slices.DeleteFunc(args, func(arg string) bool { return c.noMetrics && strings.HasPrefix(arg, "--metrics-listen=") })
	for i, arg := range args {
		args[i] = strings.NewReplacer(paths...).Replace(arg)
	}
	go func() {
		defer c.wake()
		defer close(started.done)
		started.err = ecvolumeCommand(ctx, args...)
	}()
	return started
}
