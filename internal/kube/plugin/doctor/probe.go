package doctor

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/remotecommand"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	nodesAtOnce = 16
	// dialsPerNode bounds the shards that one node connects to.
	dialsPerNode = 32
)

//go:embed probe.sh
var probeScript string

// The questions that probe.sh answers.
const (
	openFUSE = "open=/dev/fuse"
	openLoop = "open=/dev/loop-control"
	// hostsSource is where the pod's /etc/hosts lies in its file system. The kubelet keeps that in its own directory.
	hostsSource = "source=/etc/hosts"
)

func podDir(kubeletDir string, pod *corev1.Pod) string {
	return "directory=" + path.Join(kubeletDir, "pods", string(pod.UID))
}

func dial(shard *corev1.Pod) string {
	return fmt.Sprintf("dial=%s/%d", shard.Status.PodIP, names.ShardPort)
}

// NodeFacts is what one node said.
type NodeFacts struct {
	Node *corev1.Node
	// Plugin is the node plugin's pod, and KubeletDir what it takes for the kubelet's directory. Both may be zero.
	Plugin     *corev1.Pod
	KubeletDir string
	// RootDir is the kubelet's own word on that, or RootDirErr why there is none.
	RootDir    string
	RootDirErr error
	// Dialled are the shards that it was asked to connect to.
	Dialled []*corev1.Pod
	// Answers are the probe's, by question. They are all there unless Err is set.
	Answers map[string]string
	Err     error
}

func (f *NodeFacts) subject() subject { return subjectOf("node", "", f.Node.Name) }

func (s *Snapshot) askNodes(ctx context.Context, c Cluster) error {
	for _, name := range c.Nodes {
		if s.Nodes.Err == nil && named(s.Nodes.Items, name) == nil {
			return fmt.Errorf("there is no node %q", name)
		}
	}
	shards := s.shardsToDial()
	var group errgroup.Group
	group.SetLimit(nodesAtOnce)
	for i := range s.Nodes.Items {
		node := &s.Nodes.Items[i]
		if !slices.Contains(c.Nodes, node.Name) && (len(c.Nodes) > 0 || !s.meantToMount(node)) {
			continue
		}
		facts := &NodeFacts{Node: node}
		// Each node goes on where the last one stopped, so that together they try many more.
		for j := range min(len(shards), dialsPerNode) {
			facts.Dialled = append(facts.Dialled, shards[(len(s.Asked)*dialsPerNode+j)%len(shards)])
		}
		s.Asked = append(s.Asked, facts)
		group.Go(func() error {
			facts.RootDir, facts.RootDirErr = kubeletRootDir(ctx, c.Core, node.Name)
			facts.Err = s.probe(ctx, c.Exec, facts)
			return nil
		})
	}
	return group.Wait()
}

// meantToMount leaves out the nodes that the node plugin's selector does.
func (s *Snapshot) meantToMount(node *corev1.Node) bool {
	plugin := component(s.DaemonSets.Items, nodeComponent)
	if plugin == nil {
		return cmp.Or(node.Labels[corev1.LabelOSStable], "linux") == "linux"
	}
	matches, err := nodeaffinity.GetRequiredNodeAffinity(&corev1.Pod{Spec: plugin.Spec.Template.Spec}).Match(node)
	return matches || err != nil
}

// shardsToDial returns one listening shard of each namespace on each node, since networks and their policies fail by those.
func (s *Snapshot) shardsToDial() (shards []*corev1.Pod) {
	seen := map[[2]string]bool{}
	for i := range s.ShardPods.Items {
		pod := &s.ShardPods.Items[i]
		place := [2]string{pod.Namespace, pod.Spec.NodeName}
		node := named(s.Nodes.Items, pod.Spec.NodeName)
		if _, err := netip.ParseAddr(pod.Status.PodIP); err == nil && !seen[place] && containersReady(pod) && node != nil && isReady(node) {
			seen[place], shards = true, append(shards, pod)
		}
	}
	return shards
}

// kubeletRootDir asks for the kubelet's flags, which it serves from Kubernetes 1.36 on. Its configz lacks the directory.
func kubeletRootDir(ctx context.Context, core rest.Interface, node string) (string, error) {
	var page struct {
		Flags map[string]string `json:"flags"`
	}
	request := core.Get().Resource("nodes").Name(node).SubResource("proxy").Suffix("flagz").
		SetHeader("Accept", "application/json;g=config.k8s.io;v=v1beta1;as=Flagz")
	if err := getJSON(ctx, request, &page); err != nil {
		return "", err
	}
	if dir := page.Flags["root-dir"]; path.IsAbs(dir) {
		return path.Clean(dir), nil
	}
	return "", errors.New("its flags have no absolute --root-dir")
}

func getJSON[T any](ctx context.Context, request *rest.Request, into *T) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	result := request.Do(ctx)
	if err := result.Error(); err != nil {
		return err
	}
	body, _ := result.Raw() // its error is the same
	return json.Unmarshal(body, into)
}

func (s *Snapshot) probe(ctx context.Context, exec Exec, facts *NodeFacts) error {
	if s.SystemPods.Err != nil {
		return s.SystemPods.Err
	}
	facts.Plugin = find(s.SystemPods.Items, func(pod *corev1.Pod) bool {
		return pod.Labels[names.ComponentLabel] == nodeComponent && pod.Spec.NodeName == facts.Node.Name && pod.DeletionTimestamp == nil
	})
	if facts.Plugin == nil {
		return errors.New("the node plugin has no pod there to ask")
	}
	var container string
	for _, c := range facts.Plugin.Spec.Containers {
		if i := slices.IndexFunc(c.VolumeMounts, func(m corev1.VolumeMount) bool { return m.Name == "kubelet" }); i >= 0 {
			container, facts.KubeletDir = c.Name, path.Clean(c.VolumeMounts[i].MountPath)
		}
	}
	if container == "" || !containersReady(facts.Plugin) || !isReady(facts.Node) {
		return errors.New("the node plugin is not running there, and so cannot be asked")
	}
	questions := []string{openFUSE, openLoop, hostsSource, podDir(facts.KubeletDir, facts.Plugin)}
	for _, shard := range facts.Dialled {
		questions = append(questions, dial(shard))
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	command := append([]string{"bash", "-c", probeScript, "probe"}, questions...)
	if err := exec(ctx, facts.Plugin, container, command, remotecommand.StreamOptions{Stdout: &stdout, Stderr: &stderr}); err != nil {
		return fmt.Errorf("the node plugin could not be asked: %w", err)
	}
	facts.Answers = map[string]string{}
	for line := range strings.Lines(stdout.String()) {
		if question, answer, found := strings.Cut(line, "\t"); found && strings.HasSuffix(answer, "\n") {
			facts.Answers[question] = strings.TrimSpace(answer)
		}
	}
	for _, question := range questions {
		if facts.Answers[question] == "" {
			return fmt.Errorf("the node plugin gave no answer to %s %s", question, &stderr)
		}
	}
	return nil
}
