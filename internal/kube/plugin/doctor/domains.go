package doctor

import (
	"cmp"
	"fmt"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	scheduling "k8s.io/component-helpers/scheduling/corev1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func checkDomains(s *Snapshot) (findings []Finding) {
	if err := cmp.Or(s.Nodes.Err, s.Classes.Err); err != nil {
		findings = append(findings, wholeCluster.unchecked(err))
	}
	if s.Nodes.Err != nil {
		return findings
	}
	for _, d := range s.demands() {
		if d.invalid == nil {
			findings = append(findings, checkDomainsOf(d, s.Nodes.Items))
		}
	}
	return findings
}

func checkDomainsOf(d demand, nodes []corev1.Node) Finding {
	key, perDomain := cmp.Or(d.spec.TopologyKey, corev1.LabelHostname), int(max(d.spec.MaxShardsPerDomain, 1))
	domains, usable := map[string]bool{}, 0
	for i := range nodes {
		if domain, labelled := nodes[i].Labels[key]; labelled && takesShards(&nodes[i], &d.spec) {
			domains[domain], usable = true, usable+1
		}
	}
	n, places := d.spec.Shards(), len(domains)*perDomain
	text := fmt.Sprintf("%d usable domains of %s have places for %d shards, and n is %d", len(domains), key, places, n)
	const add = "Add, label or uncordon nodes, or raise maxShardsPerDomain."
	switch {
	case places < n && !d.placed:
		return d.found(Problem, text, add)
	case places < n:
		return d.found(Warning, text, add)
	// Where domains are zones, another node of the same zone can take a lost one's shard.
	case places == n && usable == len(domains):
		return d.found(Warning, text+", so a lost node's shard has nowhere to go", add)
	case min(perDomain, n) > n-int(d.spec.K):
		return d.found(Warning, fmt.Sprintf("one domain may hold %d shards, and the code survives the loss of %d", min(perDomain, n), n-int(d.spec.K)),
			"Lower maxShardsPerDomain to n-k, and add domains.")
	}
	return d.ok(text)
}

func takesShards(node *corev1.Node, spec *v1alpha1.ECVolumeSpec) bool {
	_, repelled := scheduling.FindMatchingUntoleratedTaint(logr.Discard(), node.Spec.Taints, spec.Tolerations,
		func(taint *corev1.Taint) bool { return taint.Effect != corev1.TaintEffectPreferNoSchedule }, true)
	return isReady(node) && !node.Spec.Unschedulable && !repelled && cmp.Or(node.Labels[corev1.LabelOSStable], "linux") == "linux" &&
		labels.SelectorFromSet(spec.NodeSelector).Matches(labels.Set(node.Labels))
}
