package schedule

import (
	"fmt"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func day(number int) time.Time { return time.Date(2030, 1, 1+number, 0, 0, 0, 0, time.UTC) }

// seriesOf has a letter for each day's snapshot and backup: Ready, Pending, Failed, Lost after it was taken, or in Another store.
func seriesOf(snapshots, backups string) (s series) {
	made := func(i int, letter rune) (metav1.ObjectMeta, []metav1.Condition, *metav1.Time) {
		var done *metav1.Time
		if strings.ContainsRune("RLA", letter) {
			done = new(metav1.NewTime(day(i)))
		}
		reason := map[rune]string{'R': "Ready", 'A': "Ready", 'P': "Pending", 'F': "Failed", 'L': "Failed"}[letter]
		return metav1.ObjectMeta{Name: fmt.Sprint(i), Annotations: map[string]string{runAnnotation: day(i).Format(time.RFC3339)}},
			[]metav1.Condition{{Type: v1alpha1.ConditionReady, Reason: reason}}, done
	}
	for i, letter := range snapshots {
		if snapshot := new(v1alpha1.ECSnapshot); letter != '-' {
			snapshot.ObjectMeta, snapshot.Status.Conditions, snapshot.Status.CreationTime = made(i, letter)
			s.snapshots = append(s.snapshots, snapshot)
		}
	}
	for i, letter := range backups {
		if backup := new(v1alpha1.ECBackup); letter != '-' {
			backup.ObjectMeta, backup.Status.Conditions, backup.Status.CompletionTime = made(i, letter)
			if backup.Spec.Snapshot = backup.Name; letter == 'A' {
				backup.Spec.Store = "another"
			}
			s.backups = append(s.backups, backup)
		}
	}
	return s
}

func (p plan) String() string {
	var steps []string
	if p.backUp != nil {
		steps = append(steps, "+b"+p.backUp.Name)
	}
	for _, snapshot := range p.dropSnapshots {
		steps = append(steps, "-s"+snapshot.Name)
	}
	for _, backup := range p.dropBackups {
		steps = append(steps, "-b"+backup.Name)
	}
	return strings.Join(steps, " ")
}

func TestOnlySuccessesPushOutOldOnes(t *testing.T) {
	for name, test := range map[string]struct {
		snapshots, backups string
		keepBackups        int32
		plan, reason       string
	}{
		"snapshots alone":                 {"RRRR", "", 0, "-s0 -s1", "Ready"},
		"one is being taken":              {"RRP", "", 0, "", "Pending"},
		"one cannot be taken":             {"RRF", "", 0, "", "Failed"},
		"the volume is down":              {"LLLL", "", 0, "", "Failed"},
		"a lost one goes with the rest":   {"LRLR", "", 0, "-s0", "Ready"},
		"a new snapshot":                  {"RR", "R", 2, "+b1", "Pending"},
		"all is done":                     {"RRR", "RRR", 2, "-s0 -b0", "Ready"},
		"a backup is under way":           {"-RR", "RRP", 2, "", "Pending"},
		"it has overrun the next run":     {"RRR", "RP", 2, "", "Failed"},
		"it fails for days":               {"RRRRRR", "RF", 1, "-s2 -s3", "Failed"},
		"and then the newest is next":     {"RRRRR", "RR", 2, "+b4 -s0 -s2", "Pending"},
		"its snapshot is lost":            {"RLR", "RF", 2, "+b2 -b1", "Failed"},
		"the newest snapshot was deleted": {"R-", "-R", 1, "", "Ready"},
		"the store has changed":           {"RRRR", "AAAR", 1, "-s0 -s1", "Ready"},
		"backups are no longer asked for": {"RR", "RF", 0, "-b1", "Ready"},
	} {
		spec := &v1alpha1.ECScheduleSpec{KeepSnapshots: 2}
		if test.keepBackups > 0 {
			spec.Backup = &v1alpha1.ScheduledBackup{Keep: test.keepBackups}
		}
		s := seriesOf(test.snapshots, test.backups)
		if plan, now := s.decide(spec).String(), s.state(spec, day(len(test.snapshots)-1)); plan != test.plan || now.Reason != test.reason {
			t.Errorf("%s: the plan is %q, and the state %v", name, plan, now)
		}
	}
}

func TestTheBackupsOfAnEarlierVolumeStay(t *testing.T) {
	s, spec := seriesOf("RRR", "RRR"), &v1alpha1.ECScheduleSpec{KeepSnapshots: 1, Backup: &v1alpha1.ScheduledBackup{Keep: 1}}
	for i, id := range []string{"lost", "new", "new"} {
		s.snapshots[i].Status.VolumeID, s.backups[i].Status.VolumeID = id, id
	}
	if plan := s.of("new").decide(spec).String(); plan != "-s1 -b1" {
		t.Errorf("the plan is %q", plan)
	}
}

func TestOnlyTheLatestMissedRunIsDue(t *testing.T) {
	for _, test := range []struct {
		schedule, zone string
		now, want      time.Time
	}{
		{"@daily", "UTC", day(1).Add(-time.Second), time.Time{}},
		{"@daily", "UTC", day(1), day(1)},
		{" 30 2 * * * ", "Asia/Tokyo", day(9), day(8).Add(17*time.Hour + 30*time.Minute)},
		{"* * * * *", "UTC", day(3000).Add(time.Second), day(3000)},
		{"* * 2 1 *", "UTC", day(300), day(2).Add(-time.Minute)},
	} {
		times, err := calendarOf(&v1alpha1.ECScheduleSpec{Schedule: test.schedule, TimeZone: test.zone}, test.now)
		if err != nil {
			t.Fatal(err)
		}
		if got := times.latest(day(0), test.now); !got.Equal(test.want) {
			t.Errorf("%q: %v is due, want %v", test.schedule, got, test.want)
		}
	}
	for _, spec := range []v1alpha1.ECScheduleSpec{
		{Schedule: "0 0 30 2 *"}, {Schedule: "61 * * * *"}, {Schedule: "@daily", TimeZone: "Local"}, {Schedule: "@daily", TimeZone: "../etc"},
	} {
		if _, err := calendarOf(&spec, day(0)); err == nil {
			t.Errorf("%q in %q is taken", spec.Schedule, spec.TimeZone)
		}
	}
}
