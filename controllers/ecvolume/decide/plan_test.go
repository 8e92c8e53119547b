package decide

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	. "github.com/onsi/gomega"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

type scenario struct {
	name   string
	volume *Volume
	want   string
}

func check(t *testing.T, scenarios []scenario) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			if got := describe(s.volume, Decide(s.volume)); got != s.want {
				t.Errorf("planned %q, want %q", got, s.want)
			}
		})
	}
}

func TestReplacing(t *testing.T) {
	const replace = "new 0.2, repair soon"
	check(t, []scenario{
		{"all is well", healthy(), ""},
		{"a new volume's disk", healthy(unformatted, func(v *Volume) { v.Shards[2] = Shard{} }), "new 2.1"},
		{"a node dies before the format", healthy(unformatted, set(0, dead)), "new 0.2"},
		{"half a format earns no mark", healthy(unformatted, first(2, is(shardset.Current))), ""},
		{"PVC deleted", healthy(set(0, claim(ClaimDeleted))), replace},
		{"PV deleted", healthy(set(0, claim(VolumeDeleted))), replace},
		{"PVC lost", healthy(set(0, claim(ClaimLost), pod(PodAbsent))), replace},
		{"PVC and pod gone", healthy(vanish(0)), replace},
		{"blank", healthy(set(0, is(shardset.Blank))), replace},
		{"damaged", healthy(set(0, is(shardset.Damaged))), replace},
		{"failed to sync", healthy(set(0, func(d *Disk) { d.Health.Failed = true })), replace},
		{"asked to move", healthy(set(0, moving)), replace},
		{"node deleted", healthy(set(0, pod(PodAbsent), nodeGone)), replace},
		{"node down past the grace period", healthy(set(0, downFor(5*time.Minute))), replace},
		{"node down within it", healthy(set(0, downFor(299*time.Second))), ""},
		{"the last node to boot after an outage", healthy(set(0, dead), func(v *Volume) { v.ReadableSince = ago(time.Minute) }), ""},
		{"drained node", healthy(set(0, pod(PodUnschedulable), cordoned)), ""},
		{"pod starting", healthy(set(0, pod(PodStarting), silentFor(time.Minute))), ""},
		{"pod never starts", healthy(set(0, pod(PodStarting), silentFor(time.Hour))), replace},
		{"pod hangs", healthy(set(0, silentFor(time.Hour))), replace},
		{"pod answers again", healthy(set(0, silentFor(time.Hour), is(shardset.Current))), ""},
		{"another volume's disk", healthy(set(0, is(shardset.Foreign))), ""},
		{"the class is corrected", healthy(unformatted, set(0, claim(ClaimUnbound), func(d *Disk) { d.OtherClass = true })), "new 0.2"},
		{"another class moves nothing", healthy(set(0, func(d *Disk) { d.OtherClass = true })), ""},
		{"no class", healthy(set(0, dead), noClass), ""},
		{"not surveyed", healthy(unsurveyed, set(0, claim(ClaimDeleted))), ""},
		{"no second replacement", healthy(set(0, dead), add(0, pod(PodUnschedulable))), ""},
		{"the replacement's node dies", healthy(set(0, dead), add(0, dead)), "new 0.3, repair soon"},
		{"the replacement's pod never starts", healthy(set(0, dead), add(0, pod(PodStarting), silentFor(time.Hour))), "new 0.3, repair soon"},
		{"nor does the third's", healthy(set(0, dead), func(v *Volume) { v.Shards[0].LastIncarnation = 3 }, add(0, pod(PodStarting), silentFor(time.Hour))), ""},
		{"a first pod never starts", healthy(unformatted, set(0, pod(PodStarting), silentFor(time.Hour))), ""},
		{"a bad new disk is not retried at once", healthy(set(0, dead), add(0, is(shardset.Damaged), young)), "repair soon"},
		{"a new disk slipped onto another shard's node", healthy(set(0, dead), add(0, in("node1.1"))), "new 0.3, repair soon"},
		{"it is not filled before the next try", healthy(set(0, dead), add(0, in("node1.1"), young)), ""},
		{"n-k lost", healthy(first(2, dead)), "new 0.2, new 1.2, repair soon"},
		{"more than n-k lost", healthy(first(3, dead)), ""},
		{"n-k lost and one behind", healthy(first(2, dead), set(2, behind)), ""},
		{"more than n-k PVCs deleted under running pods", healthy(first(3, claim(ClaimDeleted))), "new 0.2, new 1.2, new 2.2, repair soon"},
		{"a repaired disk gets its mark", healthy(set(0, dead), add(0, behind), repairOf(0)), "admit 0.2"},
	})
}

func TestRemoving(t *testing.T) {
	current := is(shardset.Current)
	check(t, []scenario{
		{"the new disk is complete", healthy(set(0, dead), add(0, admitted, current)), "remove 0.1"},
		{"its Job has not ended", healthy(set(0, dead), add(0, admitted, current), repairOf(0)), ""},
		{"it is behind", healthy(set(0, dead), add(0, admitted, behind)), "repair 0.2 on node0.2"},
		{"it does not answer", healthy(set(0, dead), add(0, admitted, silent)), ""},
		{"too few are healthy", healthy(add(5, admitted, current), first(3, dead)), ""},
		{"the old node is back", healthy(set(0, pod(PodAbsent)), add(0, admitted, current)), "remove 0.1"},
		{"the old node is back in time", healthy(add(0, pod(PodAbsent))), "remove 0.2"},
		{"but the Job has begun", healthy(add(0), repairOf(0)), ""},
		{"but the new disk has another volume's data", healthy(add(0, is(shardset.Foreign))), ""},
		{"a replacement was itself replaced", healthy(set(0, dead), add(0, dead), add(0)), "remove 0.2, repair 0.3 on node0.3"},
	})
}

func TestRepairing(t *testing.T) {
	lost := func(v *Volume) { set(0, dead)(v); add(0)(v) }
	check(t, []scenario{
		{"rebuild", healthy(lost), "repair 0.2 on node0.2"},
		{"resume", healthy(lost, set(0, is(shardset.Joining))), "repair 0.2 on node0.2"},
		{"catch up", healthy(set(3, behind)), "repair 3.1 on node3.1"},
		{"not onto a full disk", healthy(set(3, behind, full)), ""},
		{"only a decision was missed", healthy(first(2, silent), set(3, is(shardset.Behind))), "repair 3.1 on node3.1"},
		{"two in one pass", healthy(first(2, dead), add(0), add(1)), "repair 0.2 and 1.2 on node0.2"},
		{"wait for the second to start", healthy(first(2, dead), add(0), add(1, young, pod(PodStarting))), "repair soon"},
		{"but not if it has no node", healthy(first(2, dead), add(0), add(1, young, pod(PodUnschedulable))), "repair 0.2 on node0.2"},
		{"no admission while data may be missing", healthy(first(3, dead), add(0)), ""},
		{"move", healthy(set(0, moving), add(0)), "repair 0.2 from 0.1 on node0.2"},
		{"moves leave k helpers", healthy(first(3, claim(ClaimDeleted)), add(0), add(1), add(2)), "repair 0.2 from 0.1 and 1.2 from 1.1 on node0.2"},
		{"no move without them", healthy(first(2, silent), set(2, moving), add(2)), ""},
		{"moves on request go one by one", healthy(first(2, moving), add(0), add(1)), "repair 0.2 from 0.1 on node0.2"},
		{"disks that failed to sync", healthy(first(2, func(d *Disk) { d.Health.Failed = true }), add(0), add(1)), "repair 0.2 from 0.1 and 1.2 from 1.1 on node0.2"},
		{"a slow repair is left alone", healthy(lost, repairOf(0)), ""},
		{"so is one that lost a helper", healthy(lost, repairOf(0), set(1, pod(PodStarting))), ""},
		{"its shard has a new address", healthy(lost, repairOf(0), set(0, func(d *Disk) { d.Pod.Address = "other" })), "stop repair"},
		{"its node died", healthy(lost, repairOf(0), func(v *Volume) { v.Repair.NodeDown = true }), "stop repair"},
		{"it never started", healthy(lost, repairOf(0), func(v *Volume) { v.Repair.Running = false }), "stop repair"},
		{"another shard needs rebuilding", healthy(lost, repairOf(0), set(1, dead), add(1)), "stop repair"},
		{"the stopped pod still runs", healthy(lost, func(v *Volume) { v.Lingering = true }), "repair soon"},
		{"failures back off", healthy(lost, repaired(10*time.Second, 4)), ""},
		{"but not for a newer disk", healthy(lost, set(0, young), repaired(10*time.Second, 4)), "repair 0.2 on any node"},
		{"and not for ever", healthy(lost, repaired(5*time.Minute, 1000)), "repair 0.2 on any node"},
		{"one failure keeps it beside its shard", healthy(lost, repaired(time.Minute, 1)), "repair 0.2 on node0.2"},
	})
}

func TestPods(t *testing.T) {
	check(t, []scenario{
		{"a missing pod needs no survey", healthy(unsurveyed, set(0, pod(PodAbsent))), "start 0.1"},
		{"an evicted pod", healthy(set(0, pod(PodEnded))), "stop 0.1"},
		{"one that holds a deleted PVC", healthy(first(3, pod(PodEnded), claim(ClaimDeleted))), ""},
		{"stale scheduling rules", healthy(set(0, pod(PodUnschedulable), func(d *Disk) { d.Pod.Misplaced = true })), "stop 0.1"},
		{"roll one at a time", healthy(first(6, outdated)), "roll 0.1"},
		{"not before the last has caught up", healthy(first(5, outdated), set(5, behind)), "repair 5.1 on node5.1"},
		{"not while one is down", healthy(first(5, outdated), set(5, pod(PodStarting))), ""},
		{"not off a cordoned node", healthy(first(2, outdated), set(0, cordoned)), "roll 1.1"},
		{"a bad image is replaced at once", healthy(set(0, pod(PodStarting), outdated)), "stop 0.1"},
	})
}

func TestScrubbing(t *testing.T) {
	const week = 168 * time.Hour
	request := func(value string) change { return func(v *Volume) { v.ScrubRequest = value } }
	paused := func(since time.Duration, skipped ...int32) change {
		return func(v *Volume) {
			v.ScrubRequest, v.ScrubProgress = "new", &v1alpha1.ScrubProgress{UpdateTime: metav1.NewTime(ago(since)), SkippedShards: skipped}
		}
	}
	check(t, []scenario{
		{"the next leg", healthy(paused(0)), "scrub"},
		{"waits for a roll", healthy(paused(0), set(0, outdated)), "roll 0.1"},
		{"and for a shard that restarts", healthy(paused(0), set(0, silent)), ""},
		{"but not for long", healthy(paused(startPatience), set(0, silent)), "scrub"},
		{"nor for one that was skipped already", healthy(paused(0, 0), set(0, silent)), "scrub"},
		{"a week after creation", healthy(func(v *Volume) { v.Created = ago(week) }), "scrub"},
		{"a week after the last", healthy(scrubbed(week, 0)), "scrub"},
		{"not sooner", healthy(scrubbed(week-time.Second, 0)), ""},
		{"turned off", healthy(scrubbed(week, 0), func(v *Volume) { v.ScrubInterval = 0 }), ""},
		{"on request", healthy(scrubbed(0, 0), request("new")), "scrub"},
		{"once", healthy(scrubbed(0, 0), request("old")), ""},
		{"again after a failure", healthy(scrubbed(time.Minute, 1)), "scrub"},
		{"repair comes first", healthy(request("new"), set(0, behind)), "repair 0.1 on node0.1"},
		{"and stops a scrub", healthy(set(0, behind), repairOf(0), func(v *Volume) { v.Scrub = &Job{Running: true, Addresses: v.Addresses()} }), "stop scrub"},
	})
}

func TestGrowing(t *testing.T) {
	const typo = 1 << 40
	fixed := func(d *Disk) { d.Expandable = false }
	asked := func(bytes int64, since time.Duration) trait {
		return func(d *Disk) { d.RequestedBytes, d.Growth.Asked = bytes, ago(since) }
	}
	started := func(d *Disk) { d.Growth.Started = true }
	failed := func(d *Disk) { d.Growth.Problem = "no space" }
	huge := func(v *Volume) { v.Capacity, v.DiskBytes = 4*typo, typo }
	check(t, []scenario{
		{"the PVCs first", healthy(larger, first(4, size(200))), "ask 4.1 for 200, ask 5.1 for 200"},
		{"wait for the last", healthy(larger, first(5, size(200)), set(5, asked(200, time.Second))), ""},
		{"however long its driver takes", healthy(larger, first(5, size(200)), set(5, asked(200, time.Hour), started)), ""},
		{"then the volume", healthy(larger, first(6, size(200))), "room 800"},
		{"one that cannot stops all", healthy(larger, set(5, fixed)), "ExpansionNotSupported"},
		{"so does one that nothing enlarges", healthy(larger, set(5, asked(200, resizerPatience))), "ExpansionIgnored"},
		{"and one whose driver fails", healthy(larger, set(5, asked(200, 0), started, failed)), "ExpansionFailed"},
		{"disks that are large enough already", healthy(larger, first(6, size(900), fixed)), "room 800"},
		{"a replacement counts, and is filled first", healthy(larger, first(6, size(200)), set(0, dead), add(0, silent)), ""},
		{"also one that is only planned", healthy(larger, first(6, size(200)), set(0, dead)), "new 0.2, repair soon"},
		{"a request of the first release gets its date", healthy(larger, first(5, size(200)), set(5, func(d *Disk) { d.RequestedBytes = 200 })), "ask 5.1 for 200"},
		{"a typo is taken back as far as Kubernetes allows", healthy(set(0, asked(typo, time.Hour))), "ask 0.1 for 1048676"},
		{"and its failure is not the next size's", healthy(huge, first(5, size(typo)), set(5, asked(2*typo, time.Hour), failed)), "ask 5.1 for 1099511627776"},
		{"a person's request stays", healthy(set(0, func(d *Disk) { d.RequestedBytes = typo })), ""},
		{"a first size that no PV has", healthy(unformatted, set(0, claim(ClaimUnbound), func(d *Disk) { d.MadeFor = typo })), "new 0.2"},
	})
}

func TestDisksThatCanMove(t *testing.T) {
	waiting := func(period time.Duration) trait {
		return func(d *Disk) { pod(PodUnschedulable)(d); d.Pod.WaitingSince = ago(period) }
	}
	const limit = 5*time.Minute + reattachPatience
	check(t, []scenario{
		{"a node that may only be restarting", healthy(set(0, downFor(time.Second), movable)), ""},
		{"one that stays down", healthy(set(0, downFor(6*time.Minute), movable)), "abandon 0.1"},
		{"with nowhere to go", healthy(set(0, movable, downFor(6*time.Minute))), ""},
		{"its shard still answers", healthy(set(0, downFor(2*time.Minute), movable, is(shardset.Current))), ""},
		{"or was not asked", healthy(unsurveyed, set(0, downFor(2*time.Minute), movable)), ""},
		{"more than n-k at once", healthy(first(3, dead, movable)), "abandon 0.1, abandon 1.1, abandon 2.1"},
		{"the pod that holds a deleted PVC", healthy(first(3, dead, movable, claim(ClaimDeleted))), ""},
		{"or a deleted PV, which cannot be attached again", healthy(first(3, dead, movable, claim(VolumeDeleted))), ""},
		{"a deleted node", healthy(set(0, nodeGone, movable)), "abandon 0.1"},
		{"the last of its zone", healthy(set(0, pod(PodAbsent), nodeGone, movable)), "start 0.1"},
		{"Kubernetes takes six minutes to detach", healthy(set(0, movable, pod(PodStarting), silentFor(7*time.Minute))), ""},
		{"the disk is never attached", healthy(set(0, movable, pod(PodStarting), silentFor(limit))), "new 0.2, repair soon"},
		{"no node ever comes", healthy(set(0, movable, waiting(limit), nodeGone)), "new 0.2, repair soon"},
		{"its zone is drained", healthy(set(0, movable, waiting(limit), cordoned)), ""},
		{"it comes back blank", healthy(set(0, movable, is(shardset.Blank))), "new 0.2, repair soon"},
	})
}

func TestRecovering(t *testing.T) {
	consent := func(indexes ...int) change {
		return func(v *Volume) {
			v.Recovery = &Recovery{Disks: map[int]int{}}
			for _, i := range indexes {
				v.Recovery.Disks[i] = 1
			}
		}
	}
	lost, given := first(3, dead), consent(0, 1, 2)
	blanks := func(v *Volume) { add(0)(v); add(1)(v); add(2)(v) }
	running := func(v *Volume) { repairOf(0, 1, 2)(v); v.Repair.Recovers = true }
	unreadable := func(v *Volume) { v.ReadableSince = v.Now }
	check(t, []scenario{
		{"blank disks first", healthy(lost, given), "new 0.2, new 1.2, new 2.2"},
		{"also within the grace period", healthy(first(3, downFor(0)), given), "new 0.2, new 1.2, new 2.2"},
		{"all of them", healthy(lost, given, blanks, set(2, pod(PodStarting))), ""},
		{"then the Job", healthy(lost, given, blanks), "recover with 0.2 1.2 2.2 3.1 4.1 5.1"},
		{"a loss that no disk is to blame for", healthy(consent()), "recover with 0.1 1.1 2.1 3.1 4.1 5.1"},
		{"a repair makes way", healthy(consent(), set(0, behind), repairOf(0)), "stop repair"},
		{"a disk is back", healthy(first(2, dead), given, set(3, dead)), "refuse"},
		{"another has gone", healthy(first(4, dead), given), "refuse"},
		{"one that was made since has gone", healthy(lost, add(0, admitted, dead), given), "refuse"},
		{"the volume is attached", healthy(lost, given, blanks, func(v *Volume) { v.Recovery.AttachedTo = "node" }), "refuse"},
		{"a disk has another volume's data", healthy(first(2, dead), set(2, is(shardset.Foreign)), given), "refuse"},
		{"it was carried out long ago", healthy(add(0, admitted, is(shardset.Current)), consent(0)), "remove 0.1, refuse"},
		{"an earlier disk was never shown", healthy(add(3, admitted, behind), lost, given), "refuse"},
		{"unless its PVC was deleted", healthy(set(3, claim(ClaimDeleted)), add(3, admitted, behind), lost, given), "new 0.2, new 1.2, new 2.2"},
		{"a blank's node dies", healthy(lost, unreadable, given, blanks, set(0, dead)), "new 0.3"},
		{"a blank's pod never starts", healthy(lost, unreadable, given, blanks, set(0, pod(PodStarting), silentFor(time.Hour))), "new 0.3"},
		{"a running one goes on", healthy(lost, given, blanks, running), ""},
		{"until the consent is withdrawn", healthy(lost, blanks, running), "stop repair"},
		{"or a disk returns", healthy(first(2, dead), given, blanks, running), "refuse, stop repair"},
		{"but not once it has shut one out", healthy(first(2, dead), blanks, set(0, admitted, behind), running), ""},
		{"and taken up again after its node's death", healthy(lost, given, blanks, set(0, admitted, behind)), "recover with 0.2 1.2 2.2 3.1 4.1 5.1"},
	})
}

func TestPlace(t *testing.T) {
	g := NewWithT(t)
	unbound := func(d *Disk) { d.Claim, d.Node = ClaimUnbound, Node{} }

	v := healthy(set(1, pod(PodAbsent)), set(0, dead), add(0, unbound))
	g.Expect(v.Place(v.Shards[1].Serving())).To(Equal(Placement{Pinned: true}))
	g.Expect(v.Place(v.Shards[0].Candidate())).To(Equal(Placement{FullDomains: []string{"node1.1", "node2.1", "node3.1", "node4.1", "node5.1"}}))
	g.Expect(v.PlaceUnnamed(v.Shards[0].Candidate(), true)).To(Equal(Placement{FullDomains: []string{"node1.1"}}))
	set(1, movable)(v)
	g.Expect(v.Place(v.Shards[1].Serving()).Pinned).To(BeFalse())

	v = healthy(first(6, in("c")), first(4, in("b")), first(2, in("a")), set(1, moving), add(1, in("a")), set(0, moving), add(0, unbound))
	v.MaxPerDomain = 2
	old, next := v.Shards[0].Serving(), v.Shards[0].Candidate()
	g.Expect(v.Place(next)).To(Equal(Placement{FullDomains: []string{"b", "c"}, AvoidNodes: []string{"node0.1"}}))
	g.Expect(v.PlaceUnnamed(next, false)).To(Equal(Placement{FullDomains: []string{"b", "c"}, AvoidNodes: []string{}, AvoidDisks: []*Disk{old}}))
	pod(PodAbsent)(old)
	g.Expect(v.PlaceUnnamed(next, false)).To(Equal(v.Place(next)))
}

// Whatever else is going on, a disk that was part of the volume goes only for a complete successor, with k shards healthy.
func TestNothingThatMayBeTheLastCopyIsRemoved(t *testing.T) {
	traits := []trait{
		admitted, admitted, is(shardset.Current), is(shardset.Current), silent, behind, dead, nodeGone, moving, outdated, is(shardset.Blank),
		is(shardset.Retired), claim(ClaimDeleted), claim(ClaimLost), pod(PodEnded), pod(PodStarting), movable,
	}
	random := rand.New(rand.NewPCG(1, 2))
	removals := 0
	for range 20000 {
		v := healthy()
		for range random.IntN(12) {
			[]func(int, ...trait) change{add, set, set}[random.IntN(3)](random.IntN(6), traits[random.IntN(len(traits))], traits[random.IntN(4)])(v)
			set(random.IntN(6), traits[random.IntN(len(traits))])(v)
		}
		plan := Decide(v)
		for _, removal := range plan.Remove {
			removals++
			heir := v.Shards[removal.Disk.Index].Serving()
			if v.Margin() < 0 || removal.Disk.Admitted && (!heir.Healthy() || heir.Incarnation <= removal.Disk.Incarnation) {
				t.Fatalf("removes %s: %s", removal.Disk.Name, describe(v, plan))
			}
		}
		if slices.ContainsFunc(slices.Concat(plan.StopPods, plan.Abandon, []*Disk{plan.Roll}), func(d *Disk) bool { return d != nil && d.Claim >= ClaimLost }) {
			t.Fatalf("stops the pod that holds a deleted PVC: %s", describe(v, plan))
		}
	}
	NewWithT(t).Expect(removals).To(BeNumerically(">", 1000))
}
