package decide

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/gomega"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

func report(v *Volume) *v1alpha1.ECVolumeStatus {
	var status v1alpha1.ECVolumeStatus
	v.Report(Decide(v), Outcome{}, &status)
	return &status
}

func TestReport(t *testing.T) {
	// Each line is the phase, the healthy shards, the write and data tolerances, and the conditions that are false.
	for _, s := range []scenario{
		{"healthy", healthy(), "Healthy 6 1/2"},
		{"new", healthy(unformatted), "Provisioning 0 0/0 Ready:Provisioning Readable:Provisioning Redundant:Provisioning"},
		{"one down", healthy(set(0, downFor(time.Second))), "Degraded 5 0/1 Redundant:Degraded"},
		{"one behind", healthy(set(0, behind), repairOf(0)), "Repairing 5 1/1 Redundant:Repairing"},
		{"repair failed", healthy(set(0, behind), repaired(0, 1)), "Degraded 5 1/1 Redundant:RepairFailed"},
		{"two down", healthy(first(2, silent)), "WritesPaused 4 0/0 Ready:WritesPaused Redundant:Degraded"},
		{"two full", healthy(first(2, full)), "WritesPaused 6 0/2 Ready:WritesPaused Spacious:DiskFull"},
		{"full before any write has failed", healthy(set(0, free(0))), "Healthy 6 1/2 Spacious:DiskFull"},
		{"other files take its room", healthy(set(0, free(500))), "Healthy 6 1/2 Spacious:DiskTooSmall"},
		{"other shards will", healthy(set(0, func(d *Disk) { d.OwedToOthers = 500 })), "Healthy 6 1/2 Spacious:DiskOvercommitted"},
		{"its own files do", healthy(set(0, free(500), func(d *Disk) { d.Health.UsedBytes = 500 })), "Healthy 6 1/2"},
		{"silence is no lack of room", healthy(set(0, silent, free(0))), "Degraded 5 0/1 Redundant:Degraded"},
		{"two down with w = k", healthy(first(2, silent), func(v *Volume) { v.W = 4 }), "Degraded 4 0/0 Redundant:Degraded"},
		{"three down", healthy(first(3, silent)), "Unavailable 3 0/0 Ready:TooFewShards Readable:TooFewShards Redundant:TooFewShards"},
		{"no spare node", healthy(set(0, dead), add(0, pod(PodUnschedulable))), "Degraded 5 0/1 Redundant:Degraded Provisioned:Unschedulable"},
		{"a new disk's pod is going", healthy(set(0, dead), add(0, pod(PodTerminating))), "Degraded 5 0/1 Redundant:Degraded Provisioned:Starting"},
		{"a used disk", healthy(set(0, dead), add(0, is(shardset.Foreign))), "Degraded 5 0/1 Redundant:Degraded Provisioned:UnusableDisk"},
		{"no new pod starts", healthy(vanish(0), add(0, pod(PodStarting), silentFor(time.Hour))), "Degraded 5 0/1 Redundant:Degraded Provisioned:UnusableDisk"},
		{"no class", healthy(set(0, dead), noClass), "Degraded 5 0/1 Redundant:Degraded Provisioned:StorageClassNotFound"},
		{"no class, and no need of one", healthy(noClass), "Healthy 6 1/2"},
		{"growing", healthy(larger), "Healthy 6 1/2 Resized:Resizing"},
	} {
		t.Run(s.name, func(t *testing.T) {
			status := report(s.volume)
			words := []string{fmt.Sprintf("%s %d %d/%d", status.Phase, status.HealthyShards, status.Tolerance.Writes, status.Tolerance.Data)}
			for _, condition := range status.Conditions {
				if condition.Status == metav1.ConditionFalse {
					words = append(words, condition.Type+":"+condition.Reason)
				}
			}
			NewWithT(t).Expect(strings.Join(words, " ")).To(Equal(s.want))
		})
	}
}

func TestALackOfNodesLastsUntilThePodHasOne(t *testing.T) {
	g := NewWithT(t)
	status := report(healthy(unformatted, set(0, pod(PodUnscheduled))))
	g.Expect(LacksNodes(status)).To(BeFalse(), "before the scheduler has spoken")
	for _, state := range []PodState{PodUnschedulable, PodTerminating, PodAbsent, PodUnscheduled, PodUnschedulable, PodStarting} {
		v := healthy(unformatted, set(0, pod(state)))
		v.Report(Decide(v), Outcome{}, status)
		g.Expect(LacksNodes(status)).To(Equal(state != PodStarting), "with the pod in state %d", state)
	}
}

func TestADiskAtTheEdgeOfTooSmallDoesNotFlap(t *testing.T) {
	g := NewWithT(t)
	var status v1alpha1.ECVolumeStatus
	for _, step := range []struct {
		free    int64
		message string
	}{{985, ""}, {975, "too small"}, {985, "too small"}, {995, ""}, {985, ""}} {
		v := healthy(set(2, free(step.free)))
		v.Report(Decide(v), Outcome{}, &status)
		g.Expect(meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionSpacious)).To(Equal(step.message == ""), "with %d free", step.free)
		g.Expect(status.Shards[2].Message).To(ContainSubstring(step.message))
	}
}

func TestAnUnavailableVolumeNamesWhatItNeeds(t *testing.T) {
	status := report(healthy(first(2, downFor(time.Second)), vanish(4)))
	NewWithT(t).Expect(meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady).Message).To(SatisfyAll(
		ContainSubstring("Bring back 1 of these"),
		HaveSuffix("Shard 0 on node0.1: its node is not ready. Shard 1 on node1.1: its node is not ready. Shard 4: its PVC is gone."),
	))
}

func TestOnlyAdmittedDisksArePublished(t *testing.T) {
	status := report(healthy(set(0, moving), add(0), vanish(1), add(1), add(2, admitted, behind)))
	NewWithT(t).Expect(status.Addresses()).To(Equal([]string{"0.1", "", "2.2", "3.1", "4.1", "5.1"}))
}
