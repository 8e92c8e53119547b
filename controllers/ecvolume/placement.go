package ecvolume

import (
	"math"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// place gives a pod the rules that keep its disk apart from the others.
func (p *pods) place(pod *corev1.Pod, disk *decide.Disk) {
	placement := p.observed.Place(disk)
	if placement.Pinned {
		return
	}
	if p.karpenter.present(p.api.client.RESTMapper(), p.observed.Now) {
		placement = p.observed.PlaceUnnamed(disk, p.volume.Spec.TopologyKey == corev1.LabelHostname)
	}
	pod.Spec.NodeSelector = p.volume.Spec.NodeSelector
	pod.Spec.TopologySpreadConstraints = p.spread(disk)
	if affinity := (corev1.Affinity{NodeAffinity: p.avoidNodes(placement), PodAntiAffinity: p.avoidDisks(placement)}); affinity != (corev1.Affinity{}) {
		pod.Spec.Affinity = &affinity
	}
}

// spread caps the shards in a domain. The selector leaves out the shard's other disks, but must match the pod itself:
// the scheduler adds the pod to the count only then, and would otherwise let in one too many.
func (p *pods) spread(disk *decide.Disk) []corev1.TopologySpreadConstraint {
	spec := &p.volume.Spec
	shards := &metav1.LabelSelector{MatchLabels: p.labels(names.ShardComponent)}
	for _, other := range p.observed.Shards[disk.Index].Disks {
		if other != disk {
			shards.MatchExpressions = append(shards.MatchExpressions, metav1.LabelSelectorRequirement{
				Key: names.DiskLabel, Operator: metav1.LabelSelectorOpNotIn, Values: []string{diskLabel(other.Index, other.Incarnation)},
			})
		}
	}
	constraints := []corev1.TopologySpreadConstraint{{
		// With fewer domains than minDomains the least count is taken to be zero, which turns the skew into a cap.
		TopologyKey: spec.TopologyKey, MaxSkew: spec.MaxShardsPerDomain, MinDomains: new(int32(math.MaxInt32)),
		WhenUnsatisfiable: corev1.DoNotSchedule, LabelSelector: shards, NodeAffinityPolicy: new(corev1.NodeInclusionPolicyIgnore),
	}}
	if spec.MaxShardsPerDomain > 1 {
		// Under the cap, still share as little as the cluster allows.
		evenly := corev1.TopologySpreadConstraint{TopologyKey: spec.TopologyKey, MaxSkew: 1, WhenUnsatisfiable: corev1.ScheduleAnyway, LabelSelector: shards}
		constraints = append(constraints, evenly)
		if evenly.TopologyKey != corev1.LabelHostname {
			evenly.TopologyKey = corev1.LabelHostname
			constraints = append(constraints, evenly)
		}
	}
	return constraints
}

func (p *pods) avoidNodes(placement decide.Placement) *corev1.NodeAffinity {
	var term corev1.NodeSelectorTerm
	if len(placement.FullDomains) > 0 {
		term.MatchExpressions = []corev1.NodeSelectorRequirement{
			{Key: p.volume.Spec.TopologyKey, Operator: corev1.NodeSelectorOpNotIn, Values: placement.FullDomains},
		}
	}
	for _, node := range placement.AvoidNodes {
		term.MatchFields = append(term.MatchFields,
			corev1.NodeSelectorRequirement{Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpNotIn, Values: []string{node}})
	}
	if term.MatchExpressions == nil && term.MatchFields == nil {
		return nil
	}
	return &corev1.NodeAffinity{
		RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{term}},
	}
}

func (p *pods) avoidDisks(placement decide.Placement) *corev1.PodAntiAffinity {
	var terms []corev1.PodAffinityTerm
	for _, disk := range placement.AvoidDisks {
		terms = append(terms, corev1.PodAffinityTerm{
			TopologyKey: corev1.LabelHostname, LabelSelector: &metav1.LabelSelector{MatchLabels: p.shardMeta(disk.Index, disk.Incarnation).Labels},
		})
	}
	if terms == nil {
		return nil
	}
	return &corev1.PodAntiAffinity{RequiredDuringSchedulingIgnoredDuringExecution: terms}
}
