package repair

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A ScrubPosition is where the next leg of a scrub begins. Ids are text, since JSON's readers round large numbers.
type ScrubPosition struct {
	VolumeID string `json:"volumeID"`
	// Segment and Offset name the first stripe that is not checked yet.
	Segment string `json:"segment"`
	Offset  int64  `json:"offset"`
	// LastSegment ended the log when the scrub began.
	LastSegment string `json:"lastSegment"`
	// Incarnations are the disks that the earlier legs checked, by index.
	Incarnations []string `json:"incarnations"`
}

// A span is the part of the log that a scrub has left to check.
//
// Segments are in the order of their ids, a new one's is above all others, and stripes never change. So a span stays
// valid whatever is written or cleaned, and since its end is fixed, it only shrinks. What the cleaner moves out of it
// is checked as it is read, and written anew.
type span struct {
	segment shardserver.SegmentID
	offset  int64
	last    shardserver.SegmentID
}

func wholeLog(manifest shardset.Manifest) (s span) {
	if count := len(manifest.Segments); count > 0 {
		s.last = manifest.Segments[count-1].ID
	}
	return s
}

// in returns the listed segments of which the span has some part.
func (s span) in(manifest shardset.Manifest) []shardset.Segment {
	return slices.DeleteFunc(slices.Clone(manifest.Segments), func(segment shardset.Segment) bool {
		return segment.ID.Compare(s.segment) < 0 || segment.ID.Compare(s.last) > 0 || s.start(segment) >= segment.Length
	})
}

// start returns the offset at which the span enters a segment.
func (s span) start(segment shardset.Segment) int64 {
	if segment.ID == s.segment {
		return s.offset
	}
	return 0
}

func (s span) position(volume shardserver.VolumeID, roster shardserver.Roster) *ScrubPosition {
	return &ScrubPosition{
		VolumeID: volume.String(), Segment: s.segment.String(), Offset: s.offset, LastSegment: s.last.String(),
		Incarnations: incarnationsOf(roster),
	}
}

func incarnationsOf(roster shardserver.Roster) []string {
	incarnations := make([]string, len(roster))
	for i, incarnation := range roster {
		incarnations[i] = strconv.FormatUint(incarnation, 16)
	}
	return incarnations
}

func (p *ScrubPosition) span() (s span, err error) {
	if s.offset = p.Offset; s.offset < 0 {
		return s, fmt.Errorf("the offset %d is negative", s.offset)
	}
	if s.segment, err = parseSegment(p.Segment); err == nil {
		s.last, err = parseSegment(p.LastSegment)
	}
	return s, err
}

func parseSegment(text string) (id shardserver.SegmentID, err error) {
	if _, err := fmt.Sscanf(text, "%16x-%16x", &id.Epoch, &id.Number); err != nil || id.String() != text {
		return id, fmt.Errorf("%.40q is not a segment's id", text)
	}
	return id, nil
}

// CheckResumable says why no scrub of a volume with n shards can go on from the report, if none can.
func (r ScrubReport) CheckResumable(volume shardserver.VolumeID, n int) error {
	switch p := r.Position; {
	case p == nil:
		return errNoPosition
	case p.VolumeID != volume.String() || len(p.Incarnations) != n:
		return fmt.Errorf("it is of another volume, %.40q", p.VolumeID)
	case slices.ContainsFunc(slices.Concat(r.Skipped, r.Behind), func(i int) bool { return i < 0 || i >= n }):
		return fmt.Errorf("it names a shard that is not between 0 and %d", n-1)
	}
	_, err := r.Position.span()
	return err
}
