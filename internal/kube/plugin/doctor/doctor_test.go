package doctor

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func amounts(pairs ...string) corev1.ResourceList {
	list := corev1.ResourceList{}
	for pair := range slices.Chunk(pairs, 2) {
		list[corev1.ResourceName(pair[0])] = resource.MustParse(pair[1])
	}
	return list
}

// soundCluster has four nodes, a class of ours and a (3,2) volume in namespace app.
func soundCluster() *Snapshot {
	s := &Snapshot{Namespace: "app", Quotas: map[string]Listing[corev1.ResourceQuota]{}}
	s.Version.GitVersion = fmt.Sprintf("v%s.0-gke.100", oldestKubernetes)
	part := func(name string) metav1.ObjectMeta {
		return metav1.ObjectMeta{Namespace: "system", Name: name, UID: "uid", Labels: map[string]string{names.ComponentLabel: name}}
	}
	available := appsv1.DeploymentStatus{AvailableReplicas: 1}
	s.Deployments.Items = []appsv1.Deployment{{ObjectMeta: part(operatorComponent), Status: available}, {ObjectMeta: part(controllerComponent), Status: available}}
	s.DaemonSets.Items = []appsv1.DaemonSet{{ObjectMeta: part(nodeComponent)}, {ObjectMeta: part(names.EnginesComponent)}}
	s.Drivers.Items = []storagev1.CSIDriver{{ObjectMeta: metav1.ObjectMeta{Name: names.Driver}}}
	s.Classes.Items = []storagev1.StorageClass{
		{
			ObjectMeta:  metav1.ObjectMeta{Name: "disks", Annotations: map[string]string{"storageclass.kubernetes.io/is-default-class": "true"}},
			Provisioner: "other", VolumeBindingMode: new(storagev1.VolumeBindingWaitForFirstConsumer),
		},
		{ObjectMeta: metav1.ObjectMeta{Name: "ours"}, Provisioner: names.Driver, Parameters: map[string]string{"false": "3", "k": "2"}},
		{ObjectMeta: metav1.ObjectMeta{Name: staticClass}, Provisioner: names.Driver},
	}
	inApp := metav1.ObjectMeta{Namespace: "app", Name: "data"}
	s.Volumes.Items = []v1alpha1.ECVolume{{ObjectMeta: inApp, Spec: v1alpha1.ECVolumeSpec{N: 3, K: 2}, Status: v1alpha1.ECVolumeStatus{
		VolumeID: "id", Conditions: []metav1.Condition{{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue}},
	}}}
	s.ShardPods.Items = []corev1.Pod{{ObjectMeta: inApp, Status: corev1.PodStatus{PodIP: "127.0.0.1"}, Spec: corev1.PodSpec{
		NodeName: "a", Containers: []corev1.Container{{Resources: corev1.ResourceRequirements{Limits: amounts("memory", "256Mi")}}},
	}}}
	s.ShardClaims.Items = []corev1.PersistentVolumeClaim{{ObjectMeta: inApp, Spec: corev1.PersistentVolumeClaimSpec{
		StorageClassName: new("disks"), Resources: corev1.VolumeResourceRequirements{Requests: amounts("storage", "1Gi")},
	}}}
	s.Nodes.Items = make([]corev1.Node, 4)
	for i, name := range []string{"a", "b", "c", "d"} {
		node, shard := &s.Nodes.Items[i], &s.ShardPods.Items[0]
		node.Name, node.Labels = name, map[string]string{corev1.LabelHostname: name, "zone": fmt.Sprint(i / 2)}
		node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue}}
		node.Status.NodeInfo.KernelVersion = "5.10.0-28-cloud-amd64"
		s.CSINodes.Items = append(s.CSINodes.Items, storagev1.CSINode{
			ObjectMeta: node.ObjectMeta, Spec: storagev1.CSINodeSpec{Drivers: []storagev1.CSINodeDriver{{Name: names.Driver}}},
		})
		plugin := &corev1.Pod{ObjectMeta: part(nodeComponent)}
		plugin.Status.Conditions = []corev1.PodCondition{{Type: corev1.ContainersReady, Status: corev1.ConditionTrue}}
		s.SystemPods.Items = append(s.SystemPods.Items, corev1.Pod{ObjectMeta: part(names.EnginesComponent), Spec: corev1.PodSpec{NodeName: name}, Status: plugin.Status})
		s.Asked = append(s.Asked, &NodeFacts{
			Node: node, Plugin: plugin, KubeletDir: "/var/lib/kubelet", RootDirErr: errors.New("no flagz"), Dialled: []*corev1.Pod{shard},
			Answers: map[string]string{
				openFUSE: yes, openLoop: yes, dial(shard): yes, podDir("/var/lib/kubelet", plugin): yes, hostsSource: "/lib/kubelet/pods/uid/etc-hosts",
			},
		})
	}
	return s
}

func quota(namespace, name, hard, used string) func(*Snapshot) {
	return func(s *Snapshot) {
		q := corev1.ResourceQuota{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "q"}, Spec: corev1.ResourceQuotaSpec{Hard: amounts(name, hard)}}
		if used != "" {
			q.Status.Used = amounts(name, used)
		}
		s.Quotas[namespace] = Listing[corev1.ResourceQuota]{Items: []corev1.ResourceQuota{q}}
	}
}

func parameters(pairs ...string) func(*Snapshot) {
	return func(s *Snapshot) {
		for pair := range slices.Chunk(pairs, 2) {
			s.Classes.Items[1].Parameters[pair[0]] = pair[1]
		}
	}
}

func condition(kind string, status metav1.ConditionStatus) func(*Snapshot) {
	return func(s *Snapshot) {
		meta.SetStatusCondition(&s.Volumes.Items[0].Status.Conditions, metav1.Condition{Type: kind, Status: status, Message: "why"})
	}
}

func TestEachFaultIsNamed(t *testing.T) {
	const microK8s = "/var/snap/microk8s/common/var/lib/kubelet"
	// Each pattern is for one of the findings that are not OK, in order.
	for name, c := range map[string]struct {
		harm func(*Snapshot)
		want []string
	}{
		"none":              {func(*Snapshot) {}, nil},
		"old Kubernetes":    {func(s *Snapshot) { s.Version.GitVersion = "v1.24.17+k3s1" }, []string{"Problem version .*Upgrade to 1"}},
		"old kernel":        {func(s *Snapshot) { s.Nodes.Items[1].Status.NodeInfo.KernelVersion = "5.4.0-1" }, []string{"Problem kernel node b"}},
		"no CSIDriver":      {func(s *Snapshot) { s.Drivers.Items = nil }, []string{"Problem installation CSIDriver"}},
		"no CRD":            {func(s *Snapshot) { s.Volumes.Items, s.Volumes.Err = nil, &meta.NoKindMatchError{} }, []string{"Problem installation CRD"}},
		"not registered":    {func(s *Snapshot) { s.CSINodes.Items[2].Spec.Drivers = nil }, []string{"Problem nodes node c .*kubeletDir"}},
		"no engines' pod":   {func(s *Snapshot) { s.SystemPods.Items[1].Spec.NodeName = "" }, []string{"Problem nodes node b .*no pod of the DaemonSet ecvolume-engines"}},
		"it does not run":   {func(s *Snapshot) { s.SystemPods.Items[1].Status = corev1.PodStatus{} }, []string{"Problem nodes node b .*engines' pod is not running"}},
		"no loop module":    {func(s *Snapshot) { s.Asked[0].Answers[openLoop] = "No such device" }, []string{"Problem modules node a .*No such device .*-a loop'"}},
		"a shard walled in": {func(s *Snapshot) { s.Asked[3].Answers[dial(s.Asked[3].Dialled[0])] = "no answer" }, []string{"Problem reachability node d .*app/data on a .*7420"}},
		"the operator is refused": {func(s *Snapshot) {
			s.Deployments.Items[0].Status = appsv1.DeploymentStatus{Conditions: []appsv1.DeploymentCondition{
				{Type: appsv1.DeploymentReplicaFailure, Status: corev1.ConditionTrue, Message: "insufficient quota"},
			}}
		}, []string{"Problem installation operator .*insufficient quota", "Unchecked volumes"}},
		"the node plugin crashes": {func(s *Snapshot) {
			s.Asked[0].Err, s.Asked[0].Plugin.Status = errors.New("not running"), corev1.PodStatus{ContainerStatuses: []corev1.ContainerStatus{{
				LastTerminationState: corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{Message: "starting\nlast words\n"}},
			}}}
		}, []string{"Problem nodes node a .*running: last words", "Unchecked modules", "Unchecked kubelet-dir", "Unchecked reachability"}},

		"the kubelet names another directory": {func(s *Snapshot) { s.Asked[0].RootDir, s.Asked[0].RootDirErr = microK8s, nil },
			[]string{"Problem kubelet-dir node a .* to " + microK8s}},
		"a link may lead to the directory": {func(s *Snapshot) { s.Asked[0].Answers[hostsSource] = microK8s + "/pods/uid/etc-hosts" },
			[]string{"Unchecked kubelet-dir node a .*symbolic link.*" + microK8s}},
		"the directory is a stale one": {func(s *Snapshot) { s.Asked[0].Answers[podDir("/var/lib/kubelet", s.Asked[0].Plugin)] = "no" },
			[]string{"Problem kubelet-dir node a"}},

		"no default class":  {func(s *Snapshot) { s.Classes.Items[0].Annotations = nil }, []string{"Problem classes StorageClass ours .*no default", "Problem classes ECVolume"}},
		"a missing class":   {parameters("storageClassName", "gone"), []string{"Problem classes .*gone, does not exist"}},
		"a nested class":    {parameters("storageClassName", "ours"), []string{"Problem classes .*made of ECVolumes"}},
		"a bad parameter":   {parameters("k", "two"), []string{"Problem classes .*parameter k"}},
		"immediate binding": {func(s *Snapshot) { s.Classes.Items[0].VolumeBindingMode = nil }, []string{"Warning classes .*WaitForFirst", "Warning classes"}},
		"no free PV": {func(s *Snapshot) { s.Classes.Items[0].Provisioner = staticProvisioner },
			[]string{"Warning classes .*too few for a new", "Warning classes .*cannot be replaced"}},

		"too few zones":        {parameters("topologyKey", "zone"), []string{"Problem domains StorageClass ours 2 usable domains of zone"}},
		"too much in one zone": {parameters("topologyKey", "zone", "maxShardsPerDomain", "2"), []string{"Warning domains .*may hold 2 shards"}},
		"a narrow selector":    {parameters("nodeSelector", `{zone: "0"}`), []string{"Problem domains .* 2 usable"}},
		"a taint that the class tolerates": {func(s *Snapshot) {
			s.Nodes.Items[0].Spec.Taints = []corev1.Taint{{Key: "storage", Effect: corev1.TaintEffectNoSchedule}}
			parameters("tolerations", "[{key: storage, operator: Exists}]")(s)
		}, []string{"Warning domains ECVolume app/data .*nowhere to go"}},

		"just enough quota":       {quota("app", "limits.memory", "1Gi", "512Mi"), nil},
		"a quota on other things": {quota("app", "services", "1", "1"), nil},
		"no room for two pods":    {quota("app", "limits.memory", "1Gi", "768Mi"), []string{"Problem quotas .*limits.memory has 256Mi left and it takes 512Mi"}},
		"no room in the class":    {quota("app", "disks.storageclass.storage.k8s.io/requests.storage", "3500Mi", "3Gi"), []string{"Problem quotas .*takes 1Gi"}},
		"no room for an engine":   {quota("system", "pods", "6", "6"), []string{"Problem quotas .*attaching a volume: pods is used up"}},
		"a quota not counted":     {quota("app", "pods", "6", ""), []string{"Unchecked quotas"}},

		"a volume that is down":   {condition(v1alpha1.ConditionReady, metav1.ConditionFalse), []string{"Problem volumes .*not Ready: why"}},
		"a degraded volume":       {condition(v1alpha1.ConditionRedundant, metav1.ConditionFalse), []string{"Warning volumes"}},
		"an engine not heard":     {condition(v1alpha1.ConditionResponsive, metav1.ConditionUnknown), []string{"Unchecked volumes"}},
		"a volume never reported": {func(s *Snapshot) { s.Volumes.Items[0].Status.Conditions = nil }, []string{"Unchecked volumes"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := soundCluster()
			c.harm(s)
			report := Judge(s)
			got := slices.DeleteFunc(slices.Clone(report.Findings), func(f Finding) bool { return f.Result == OK })
			if !slices.EqualFunc(got, c.want, func(f Finding, pattern string) bool {
				return regexp.MustCompile("^"+pattern).MatchString(strings.Join([]string{string(f.Result), f.Check, f.Subject, f.Message, f.Fix}, " ")) &&
					(f.Fix != "" || f.Result == Unchecked)
			}) {
				t.Errorf("want %q, and got\n%s", c.want, report)
			}
		})
	}
}

func TestLikeFindingsShareALine(t *testing.T) {
	if text := Judge(soundCluster()).String(); !strings.Contains(text, "modules       node a, node b and 2 more: fuse and loop are there\n") {
		t.Error(text)
	}
}
