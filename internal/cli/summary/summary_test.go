package summary

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

func roundTrip[T any](t *testing.T, result T, failure string, limit int) (string, Job) {
	t.Helper()
	line, err := Encode(result, failure, limit)
	if err != nil || limit != NoLimit && len(line) > limit {
		t.Fatalf("got %d bytes, %v", len(line), err)
	}
	job, err := Parse(string(line))
	if err != nil {
		t.Fatal(err)
	}
	return string(line), job
}

func TestTheOperatorReadsWhatAVerbWrote(t *testing.T) {
	repaired := repair.Report{RebuiltBytes: 1, TotalBytes: 2, ReadBytes: 3, ReedSolomonBytes: 4}
	line, job := roundTrip(t, repaired, "it failed", TerminationLimit)
	if line != `{"error":"it failed","readBytes":3,"rebuiltBytes":1,"reedSolomonBytes":4,"totalBytes":2}`+"\n" || job.Repair != repaired || job.Error != "it failed" {
		t.Errorf("%s was read as %+v", line, job)
	}
	scrubbed := repair.ScrubReport{CheckedBytes: 1, TotalBytes: 2, Skipped: []int{3}, Paused: true}
	if line, job := roundTrip(t, scrubbed, "", TerminationLimit); !reflect.DeepEqual(job.Scrub, scrubbed) || strings.Contains(line, "error") {
		t.Errorf("%s was read as %+v", line, job)
	}
	if _, err := Parse("signal: killed"); err == nil {
		t.Error("a log passed for a summary")
	}
}

func TestASummaryFitsATerminationMessage(t *testing.T) {
	const ranges = 100_000
	loss := Loss{Uncertain: true}
	for i := range int64(ranges) {
		loss.Add([]volume.Range{{Offset: 1<<40 + i*8192, Length: 4096}})
	}
	// JSON takes six bytes for each of these.
	for _, failure := range []string{"", strings.Repeat("<", 5000)} {
		line, job := roundTrip(t, loss, failure, TerminationLimit)
		kept := job.Loss.Lost
		if job.Loss.LostBytes != ranges*4096 || !job.Loss.Uncertain || !slices.Equal(kept, loss.Lost[:len(kept)]) ||
			!strings.Contains(line, `"omittedRanges":`) || (job.Error == "") != (failure == "") {
			t.Errorf("got %s", line)
		}
	}
	if line, job := roundTrip(t, loss, "", NoLimit); !reflect.DeepEqual(job.Loss, loss) || strings.Contains(line, "omitted") {
		t.Errorf("without a limit, %d ranges are left", len(job.Loss.Lost))
	}
}

func TestRangesThatTouchOrOverlapCountOnce(t *testing.T) {
	var loss Loss
	loss.Add([]volume.Range{{Offset: 0, Length: 10}, {Offset: 0, Length: 10}, {Offset: 5, Length: 10}})
	loss.Add([]volume.Range{{Offset: 15, Length: 5}, {Offset: 30, Length: 1}})
	if want := (Loss{LostBytes: 21, Lost: []volume.Range{{Length: 20}, {Offset: 30, Length: 1}}}); !reflect.DeepEqual(loss, want) {
		t.Errorf("got %+v", loss)
	}
}
