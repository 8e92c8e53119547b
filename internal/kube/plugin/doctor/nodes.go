package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/util/version"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// yes is the probe's answer where all is well.
const yes = "yes"

// oldestKernel is the first with LOOP_CONFIGURE.
var oldestKernel = version.MajorMinor(5, 8)

func (s *Snapshot) eachNode(check func(*NodeFacts) Finding) (findings []Finding) {
	if len(s.Asked) == 0 {
		return []Finding{wholeCluster.unchecked(cmp.Or(s.Nodes.Err, errors.New("there is no node that the node plugin is meant for")))}
	}
	for _, facts := range s.Asked {
		findings = append(findings, check(facts))
	}
	return findings
}

func isReady(node *corev1.Node) bool {
	return slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
	})
}

func checkNodes(s *Snapshot) []Finding {
	return s.eachNode(func(f *NodeFacts) Finding {
		node, csiNode := f.subject(), named(s.CSINodes.Items, f.Node.Name)
		switch {
		case !isReady(f.Node):
			return node.found(Warning, "not ready", "Bring it back, or delete the Node so that its shards are rebuilt at once.")
		case s.SystemPods.Err != nil:
			return node.unchecked(s.SystemPods.Err)
		case f.Plugin == nil:
			var why string
			if plugin := component(s.DaemonSets.Items, nodeComponent); plugin != nil {
				why = s.lastWarning("DaemonSet", plugin.Name)
			}
			return node.found(Problem, because("the node plugin has no pod, so nothing can be mounted", why),
				"Its DaemonSet must tolerate the node's taints, and its namespace must admit privileged and critical pods.")
		case !containersReady(f.Plugin):
			return node.found(Problem, because("the node plugin is not running", s.podTrouble(f.Plugin)),
				fmt.Sprintf("See 'kubectl describe -n %s pod %s'.", f.Plugin.Namespace, f.Plugin.Name))
		case s.CSINodes.Err != nil:
			return node.unchecked(s.CSINodes.Err)
		case csiNode == nil || !slices.ContainsFunc(csiNode.Spec.Drivers, func(d storagev1.CSINodeDriver) bool { return d.Name == names.Driver }):
			return node.found(Problem, "the node plugin runs, but the kubelet has not registered it", setKubeletDir("the kubelet's --root-dir"))
		}
		return s.checkEngines(f)
	})
}

func (s *Snapshot) checkEngines(f *NodeFacts) Finding {
	finding := f.subject().found(Problem, "it has no pod of the DaemonSet ecvolume-engines, so nothing can be mounted",
		"That must select and tolerate the same nodes as the node plugin.")
	for i := range s.SystemPods.Items {
		switch pod := &s.SystemPods.Items[i]; {
		case pod.Spec.NodeName != f.Node.Name || pod.Labels[names.ComponentLabel] != names.EnginesComponent:
		case containersReady(pod):
			return f.subject().ok("the node plugin is registered")
		default:
			finding = f.subject().found(Problem, because("the engines' pod is not running, so I/O waits", s.podTrouble(pod)),
				fmt.Sprintf("See 'kubectl describe -n %s pod %s'.", pod.Namespace, pod.Name))
		}
	}
	return finding
}

func checkKernels(s *Snapshot) []Finding {
	return s.eachNode(func(f *NodeFacts) Finding {
		release := f.Node.Status.NodeInfo.KernelVersion
		switch kernel, err := version.ParseGeneric(release); {
		case err != nil:
			return f.subject().unchecked(err)
		case kernel.LessThan(oldestKernel):
			return f.subject().found(Problem, "Linux "+release+" is too old", fmt.Sprintf("Mounting needs Linux %s or later.", oldestKernel))
		}
		return f.subject().ok("Linux " + release)
	})
}

func checkModules(s *Snapshot) []Finding {
	return s.eachNode(func(f *NodeFacts) Finding {
		if f.Err != nil {
			return f.subject().unchecked(f.Err)
		}
		var modules, failures []string
		for _, device := range []struct{ module, question string }{{"fuse", openFUSE}, {"loop", openLoop}} {
			if answer := f.Answers[device.question]; answer != yes {
				modules = append(modules, device.module)
				failures = append(failures, because(strings.TrimPrefix(device.question, "open=")+" cannot be opened", answer))
			}
		}
		if modules == nil {
			return f.subject().ok("fuse and loop are there")
		}
		return f.subject().found(Problem, strings.Join(failures, "; "),
			fmt.Sprintf("On the node run 'modprobe -a %s', and list the same in /etc/modules-load.d.", strings.Join(modules, " ")))
	})
}

func setKubeletDir(to string) string {
	return fmt.Sprintf("Set the Helm value kubeletDir, or config/kubelet-dir for kustomize, to %s.", to)
}

func checkKubeletDirs(s *Snapshot) []Finding { return s.eachNode(checkKubeletDir) }

func checkKubeletDir(f *NodeFacts) Finding {
	node := f.subject()
	switch {
	case f.KubeletDir == "":
		return node.unchecked(f.Err)
	case f.RootDirErr == nil && f.RootDir == f.KubeletDir:
		return node.ok(f.KubeletDir)
	case f.RootDirErr == nil:
		return node.found(Problem, fmt.Sprintf("the kubelet uses %s, and the node plugin %s", f.RootDir, f.KubeletDir), setKubeletDir(f.RootDir))
	case f.Err != nil:
		return node.unchecked(f.Err)
	}
	// The path starts at the root of its file system, which need not be the node's.
	onDisk, _, seen := strings.Cut(f.Answers[hostsSource], "/pods/"+string(f.Plugin.UID)+"/")
	guess := "the kubelet's --root-dir"
	if seen && onDisk != "" {
		guess += ", which on its disk is " + onDisk
	}
	switch {
	case f.Answers[podDir(f.KubeletDir, f.Plugin)] != yes:
		return node.found(Problem, "the kubelet's pods are not in "+f.KubeletDir, setKubeletDir(guess))
	case seen && onDisk != "" && strings.HasSuffix(f.KubeletDir, onDisk):
		return node.ok(f.KubeletDir)
	}
	// From inside a container, a bind mount, which works, looks the same as a link, which does not.
	return node.found(Unchecked, fmt.Sprintf("%s leads to the kubelet's directory, but the kubelet does not say what it calls that", f.KubeletDir),
		"If it is a symbolic link, as on MicroK8s: "+setKubeletDir(guess))
}

func checkReachability(s *Snapshot) []Finding {
	return s.eachNode(func(f *NodeFacts) Finding {
		if len(f.Dialled) == 0 {
			return f.subject().unchecked(cmp.Or(s.ShardPods.Err, errors.New("no shard is running that it could connect to")))
		}
		if f.Err != nil {
			return f.subject().unchecked(f.Err)
		}
		var failures []string
		for _, shard := range f.Dialled {
			if answer := f.Answers[dial(shard)]; answer != yes {
				failures = append(failures, fmt.Sprintf("%s/%s on %s (%s)", shard.Namespace, shard.Name, shard.Spec.NodeName, answer))
			}
		}
		if failures == nil {
			return f.subject().ok(fmt.Sprintf("connects to the %d shards that were tried", len(f.Dialled)))
		}
		slices.Sort(failures)
		return f.subject().found(Problem, "cannot connect to "+some(failures), fmt.Sprintf(
			"Let pods of namespace %s reach the shards on TCP port %d: check NetworkPolicies, firewalls and the pod network.", f.Plugin.Namespace, names.ShardPort))
	})
}
