package failover

import (
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func nodeThatIs(ready corev1.ConditionStatus, since time.Time) corev1.Node {
	return corev1.Node{Status: corev1.NodeStatus{
		Conditions:   []corev1.NodeCondition{{Type: corev1.NodeReady, Status: ready, LastTransitionTime: metav1.NewTime(since)}},
		VolumesInUse: []corev1.UniqueVolumeName{inUsePrefix + "team/a"},
	}}
}

func podWith(name string, handles ...string) pod {
	return pod{handles: handles, Pod: &corev1.Pod{ObjectMeta: metav1.ObjectMeta{
		Name: name, OwnerReferences: []metav1.OwnerReference{{Kind: "StatefulSet", Controller: new(true)}},
	}}}
}

func TestWhichPodsAreEvicted(t *testing.T) {
	now := time.Now()
	silent, ready := nodeThatIs(corev1.ConditionUnknown, now.Add(-patience)), nodeThatIs(corev1.ConditionTrue, now)
	tolerating := func(toleration corev1.Toleration) func(*observed) {
		return func(o *observed) { o.pods[0].Spec.Tolerations = []corev1.Toleration{toleration} }
	}
	both, second := []string{"first", "second"}, []string{"second"}
	for name, test := range map[string]struct {
		change func(*observed)
		want   []string
	}{
		"all is well":            {func(*observed) {}, both},
		"too soon":               {func(o *observed) { o.now = now.Add(-time.Second) }, nil},
		"half the nodes":         {func(o *observed) { o.nodes = []corev1.Node{silent, ready} }, both},
		"most nodes":             {func(o *observed) { o.nodes[1] = nodeThatIs(corev1.ConditionFalse, now) }, nil},
		"another kind of volume": {func(o *observed) { o.pods[0].tied = true }, second},
		"no volume of ours":      {func(o *observed) { o.pods[0].handles = nil }, second},
		"no controller":          {func(o *observed) { o.pods[0].OwnerReferences = nil }, second},
		"a DaemonSet's":          {func(o *observed) { o.pods[0].OwnerReferences[0].Kind = "DaemonSet" }, second},
		"the usual toleration": {tolerating(corev1.Toleration{
			Key: corev1.TaintNodeUnreachable, Effect: corev1.TaintEffectNoExecute, TolerationSeconds: new(int64(300)),
		}), both},
		"another taint": {tolerating(corev1.Toleration{Key: "example.com/storage"}), both},
		"one for ever":  {tolerating(corev1.Toleration{Key: corev1.TaintNodeUnreachable}), second},
		"any taint":     {tolerating(corev1.Toleration{Operator: corev1.TolerationOpExists}), second},
		"a chain of shared volumes": {func(o *observed) {
			o.pods = append(o.pods, podWith("link", "team/b", "team/c"), podWith("bare", "team/c"))
			o.pods[3].OwnerReferences = nil
		}, []string{"first"}},
	} {
		seen := observed{node: &silent, nodes: []corev1.Node{silent, ready, ready}, now: now, pods: []pod{podWith("first", "team/a"), podWith("second", "team/b")}}
		test.change(&seen)
		var got []string
		for _, p := range seen.evictions() {
			got = append(got, p.Name)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func TestOnlyASilentNodeIsOfConcern(t *testing.T) {
	for status, want := range map[corev1.ConditionStatus]bool{corev1.ConditionTrue: false, corev1.ConditionFalse: false, corev1.ConditionUnknown: true} {
		if node := nodeThatIs(status, time.Now()); concerns(&node) != want {
			t.Errorf("Ready=%s gives %v", status, !want)
		}
	}
}
