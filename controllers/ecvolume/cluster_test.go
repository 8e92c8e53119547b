package ecvolume_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	. "github.com/onsi/gomega"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// cluster plays what envtest lacks, for one namespace: the scheduler, the kubelets, and the controllers of Jobs and
// PVCs. Its pods run their real commands, each on a loopback address of its own. The namespace's name is also that
// of its StorageClass, and the prefix of its nodes'.
type cluster struct {
	g         Gomega
	name, dir string
	changed   chan struct{}

	mu         sync.Mutex
	nodes      map[string]*corev1.Node
	containers map[types.UID]*container
	// holdJobs keeps the Jobs' commands from starting.
	holdJobs bool
	// holdIf, if set, does the same for some of them.
	holdIf func(*corev1.Pod) bool
	// cloudDisks makes new PVs those of a CSI driver, named as the namespace is, that any node can attach.
	cloudDisks bool
	// sidecars has each Job's pod report a first container that never ends.
	sidecars bool
	// noMetrics spares each shard a second listener.
	noMetrics bool
	// mostJobs is the most Jobs that were ever unfinished at once, and ranJobs are all that were seen, in order.
	mostJobs int
	ranJobs  []batchv1.Job
}

func newCluster(ctx context.Context, g Gomega, dir string, nodes int) *cluster {
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		GenerateName: "test-", Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"},
	}}
	g.Expect(env.Client.Create(ctx, namespace)).To(Succeed())
	c := &cluster{
		g: g, name: namespace.Name, dir: dir, changed: make(chan struct{}, 1),
		nodes: map[string]*corev1.Node{}, containers: map[types.UID]*container{},
	}
	g.Expect(env.Client.Create(ctx, &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.name}, Provisioner: "example.com/disks"})).To(Succeed())
	for range nodes {
		c.addNode(ctx)
	}
	return c
}

// run steps the cluster whenever something has changed, with a pause between steps, until stop is called.
func (c *cluster) run(pause time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var stepping sync.WaitGroup
	for _, list := range []client.ObjectList{&corev1.PodList{}, &corev1.PersistentVolumeClaimList{}, &batchv1.JobList{}} {
		watch, err := env.Client.Watch(ctx, list, client.InNamespace(c.name))
		c.g.Expect(err).NotTo(HaveOccurred())
		stepping.Go(func() {
			for range watch.ResultChan() {
				c.wake()
			}
		})
	}
	stepping.Go(func() {
		for ctx.Err() == nil {
			c.locked(func() { c.step(ctx) })
			time.Sleep(pause)
			select {
			case <-c.changed:
			case <-time.After(500 * time.Millisecond):
			}
		}
	})
	return func() { cancel(); c.wake(); stepping.Wait() }
}

func (c *cluster) wake() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

func (c *cluster) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

func (c *cluster) addNode(ctx context.Context) {
	name := fmt.Sprintf("%s-%d", c.name, len(c.nodes))
	node := &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{corev1.LabelHostname: name}}}
	c.g.Expect(env.Client.Create(ctx, node)).To(Succeed())
	c.locked(func() { c.nodes[name] = node })
	c.power(ctx, corev1.ConditionTrue, name)
}

// power turns nodes on or off, all in one step.
func (c *cluster) power(ctx context.Context, ready corev1.ConditionStatus, nodes ...string) {
	c.locked(func() {
		c.kill(func(container *container) bool { return slices.Contains(nodes, container.node) })
		for _, name := range nodes {
			node := c.nodes[name]
			node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: ready, LastTransitionTime: metav1.Now()}}
			c.g.Expect(env.Client.Status().Update(ctx, node)).To(Succeed())
		}
	})
}

func (c *cluster) up(node string) bool {
	return c.nodes[node] != nil && len(c.nodes[node].Status.Conditions) > 0 && c.nodes[node].Status.Conditions[0].Status == corev1.ConditionTrue
}

// step ignores errors, as they come from races with the operator: the next step tries again.
func (c *cluster) step(ctx context.Context) {
	var (
		pods   corev1.PodList
		claims corev1.PersistentVolumeClaimList
		jobs   batchv1.JobList
	)
	for _, list := range []client.ObjectList{&pods, &claims, &jobs} {
		if env.Client.List(ctx, list, client.InNamespace(c.name)) != nil {
			return
		}
	}
	c.stepJobs(ctx, jobs.Items, pods.Items)
	claimsByName, held := map[string]*corev1.PersistentVolumeClaim{}, map[string]bool{}
	for i := range claims.Items {
		claimsByName[claims.Items[i].Name] = &claims.Items[i]
	}
	for i := range pods.Items {
		pod := &pods.Items[i]
		if pod.Spec.NodeName == "" {
			c.schedule(ctx, pod, claimsByName[pod.Name], pods.Items)
		} else if c.up(pod.Spec.NodeName) {
			c.runPod(ctx, pod)
		}
		held[pod.Name] = pod.Spec.NodeName != ""
	}
	for name, claim := range claimsByName {
		if claim.DeletionTimestamp != nil && !held[name] {
			claim.Finalizers = nil
			_ = env.Client.Update(ctx, claim)
		}
	}
}

const nodeAnnotation = "volume.kubernetes.io/selected-node"

func (c *cluster) schedule(ctx context.Context, pod *corev1.Pod, claim *corev1.PersistentVolumeClaim, pods []corev1.Pod) {
	if claim == nil && pod.Labels[names.ComponentLabel] == names.ShardComponent {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(c.nodes)) {
		allowed, _ := nodeaffinity.GetRequiredNodeAffinity(pod).Match(c.nodes[name])
		if !allowed || !c.up(name) || crowded(pod, name, pods) || claim != nil && claim.Spec.VolumeName != "" && !c.cloudDisks && claim.Annotations[nodeAnnotation] != name {
			continue
		}
		if claim != nil && claim.Status.Phase != corev1.ClaimBound && c.bind(ctx, claim, name) != nil {
			return
		}
		if env.Client.SubResource("binding").Create(ctx, pod, &corev1.Binding{Target: corev1.ObjectReference{Name: name}}) == nil {
			pod.Spec.NodeName = name
		}
		return
	}
	if len(pod.Status.Conditions) == 0 {
		pod.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodScheduled, Status: corev1.ConditionFalse, Reason: corev1.PodReasonUnschedulable}}
		_ = env.Client.Status().Update(ctx, pod)
	}
}

// crowded is the scheduler's test of a spread constraint whose minDomains is never reached.
func crowded(pod *corev1.Pod, node string, pods []corev1.Pod) bool {
	if len(pod.Spec.TopologySpreadConstraints) == 0 {
		return false
	}
	rule := pod.Spec.TopologySpreadConstraints[0]
	selector, _ := metav1.LabelSelectorAsSelector(rule.LabelSelector)
	count := int32(0)
	if selector.Matches(labels.Set(pod.Labels)) {
		count++
	}
	for i := range pods {
		if other := &pods[i]; other.Spec.NodeName == node && other.DeletionTimestamp == nil && selector.Matches(labels.Set(other.Labels)) {
			count++
		}
	}
	return count > rule.MaxSkew
}

func (c *cluster) bind(ctx context.Context, claim *corev1.PersistentVolumeClaim, node string) error {
	pv := &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: c.name + "-" + claim.Name},
		Spec: corev1.PersistentVolumeSpec{
			Capacity: claim.Spec.Resources.Requests, AccessModes: claim.Spec.AccessModes,
			ClaimRef:               &corev1.ObjectReference{Namespace: c.name, Name: claim.Name},
			PersistentVolumeSource: corev1.PersistentVolumeSource{Local: &corev1.LocalVolumeSource{Path: c.disk(claim.Name)}},
			NodeAffinity: &corev1.VolumeNodeAffinity{Required: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{{
				MatchExpressions: []corev1.NodeSelectorRequirement{{Key: corev1.LabelHostname, Operator: corev1.NodeSelectorOpIn, Values: []string{node}}},
			}}}},
		},
	}
	if c.cloudDisks {
		pv.Spec.NodeAffinity = nil
		pv.Spec.PersistentVolumeSource = corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: c.name, VolumeHandle: claim.Name}}
	}
	if err := client.IgnoreAlreadyExists(env.Client.Create(ctx, pv)); err != nil {
		return err
	}
	claim.Spec.VolumeName, claim.Annotations[nodeAnnotation] = pv.Name, node
	if err := env.Client.Update(ctx, claim); err != nil {
		return err
	}
	claim.Status = corev1.PersistentVolumeClaimStatus{Phase: corev1.ClaimBound, Capacity: claim.Spec.Resources.Requests}
	return env.Client.Status().Update(ctx, claim)
}

func (c *cluster) stepJobs(ctx context.Context, jobs []batchv1.Job, pods []corev1.Pod) {
	podsByJob := map[types.UID]*corev1.Pod{}
	for i := range pods {
		if owner := metav1.GetControllerOf(&pods[i]); owner != nil && owner.Kind == "Job" {
			podsByJob[owner.UID] = &pods[i]
		}
	}
	unfinished := 0
	for i := range jobs {
		job, pod := &jobs[i], podsByJob[jobs[i].UID]
		delete(podsByJob, job.UID)
		if len(job.Status.Conditions) > 0 {
			continue
		}
		unfinished++
		switch {
		case !slices.ContainsFunc(c.ranJobs, func(seen batchv1.Job) bool { return seen.UID == job.UID }):
			pod = &corev1.Pod{ObjectMeta: job.Spec.Template.ObjectMeta, Spec: job.Spec.Template.Spec}
			pod.Namespace, pod.GenerateName = c.name, job.Name+"-"
			pod.OwnerReferences = []metav1.OwnerReference{*metav1.NewControllerRef(job, batchv1.SchemeGroupVersion.WithKind("Job"))}
			if env.Client.Create(ctx, pod) == nil {
				c.ranJobs = append(c.ranJobs, *job)
			}
		case pod == nil || pod.Status.Phase == corev1.PodFailed:
			endJob(ctx, job, batchv1.JobFailureTarget, batchv1.JobFailed)
		case pod.Status.Phase == corev1.PodSucceeded:
			job.Status.CompletionTime = new(metav1.Now())
			endJob(ctx, job, batchv1.JobSuccessCriteriaMet, batchv1.JobComplete)
		}
	}
	c.mostJobs = max(c.mostJobs, unfinished)
	for _, orphan := range podsByJob {
		_ = env.Client.Delete(ctx, orphan)
	}
}

func endJob(ctx context.Context, job *batchv1.Job, conditions ...batchv1.JobConditionType) {
	job.Status.StartTime = &job.CreationTimestamp
	for _, kind := range conditions {
		job.Status.Conditions = append(job.Status.Conditions, batchv1.JobCondition{Type: kind, Status: corev1.ConditionTrue, LastTransitionTime: metav1.Now()})
	}
	if err := env.Client.Status().Update(ctx, job); apierrors.IsInvalid(err) {
		// Kubernetes 1.30 ends a Job like ours with the last condition alone, and refuses the one before.
		job.Status.Conditions = job.Status.Conditions[len(conditions)-1:]
		_ = env.Client.Status().Update(ctx, job)
	}
}
