// Package summary is the JSON that a verb of ecvolume ends with, and that the operator reads from a Job's termination message.
package summary

import (
	"encoding/json"
	"errors"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
)

const (
	// TerminationLimit is where Kubernetes cuts a container's termination message.
	TerminationLimit = 4096
	// NoLimit lets a summary be as long as it is.
	NoLimit = 0

	errorLimit = 2000
)

// A Job is the summary of a repair, a scrub or a recovery. In JSON the parts' keys lie side by side.
type Job struct {
	Error  string
	Repair repair.Report
	Scrub  repair.ScrubReport
	Loss   Loss
}

// ending has the keys that Encode adds to a verb's own.
type ending struct {
	Error string `json:"error,omitempty"`
	// OmittedRanges is how many lost ranges did not fit.
	OmittedRanges int `json:"omittedRanges,omitempty"`
}

// Parse reads what Encode wrote. Only the part that belongs to the Job's verb means anything.
func Parse(text string) (job Job, err error) {
	var end ending
	encoded := []byte(text)
	if err := json.Unmarshal(encoded, &end); err != nil {
		return job, err
	}
	job.Error = end.Error
	return job, errors.Join(json.Unmarshal(encoded, &job.Repair), json.Unmarshal(encoded, &job.Scrub), json.Unmarshal(encoded, &job.Loss))
}

// Encode returns one line of JSON with the keys of a verb's result, and "error" after a failure.
// To keep within a limit of bytes it leaves out the last lost ranges, then the last damaged snapshots, and then the end of the error.
func Encode[T any](result T, failure string, limit int) ([]byte, error) {
	fields := map[string]json.RawMessage{}
	var loss Loss
	if err := errors.Join(convert(result, &fields), convert(result, &loss)); err != nil {
		return nil, err
	}
	ranges := len(loss.Lost)
	end := ending{Error: failure[:min(len(failure), errorLimit)]}
	for {
		if err := convert(end, &fields); err != nil {
			return nil, err
		}
		line, err := json.Marshal(fields)
		switch line = append(line, '\n'); {
		case err != nil || limit == NoLimit || len(line) <= limit:
			return line, err
		case len(loss.Lost) > 0:
			loss.Lost = loss.Lost[:len(loss.Lost)/2]
			end.OmittedRanges = ranges - len(loss.Lost)
			delete(fields, "lost")
			if err := convert(loss, &fields); err != nil {
				return nil, err
			}
		case len(loss.Snapshots) > 0:
			loss.Snapshots = loss.Snapshots[:len(loss.Snapshots)/2]
			delete(fields, "snapshotLosses")
			if err := convert(loss, &fields); err != nil {
				return nil, err
			}
		case len(end.Error) > 1:
			end.Error = end.Error[:len(end.Error)/2]
		default:
			return nil, errors.New("the summary does not fit a termination message")
		}
	}
}

// convert sets in one value the JSON keys of another.
func convert[From, To any](from From, to *To) error {
	encoded, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(encoded, to)
}
