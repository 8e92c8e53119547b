package cli

import (
	"fmt"
	"strings"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type lossSummary struct {
	LostBytes int64          `json:"lostBytes"`
	Lost      []volume.Range `json:"lost,omitempty"`
	// Uncertain means that any range may hold older data.
	Uncertain bool `json:"uncertain,omitempty"`
}

// add takes ranges in rising order, and joins those that touch.
func (s *lossSummary) add(ranges []volume.Range) {
	for _, r := range ranges {
		s.LostBytes += r.Length
		if last := len(s.Lost) - 1; last >= 0 && s.Lost[last].Offset+s.Lost[last].Length == r.Offset {
			s.Lost[last].Length += r.Length
		} else {
			s.Lost = append(s.Lost, r)
		}
	}
}

// describe returns lines to follow a summary's first.
func (s lossSummary) describe(fate string) string {
	var b strings.Builder
	if s.Uncertain {
		b.WriteString("\nToo little is left to tell what was written last: any range may hold older data.")
	}
	if s.LostBytes > 0 {
		fmt.Fprintf(&b, "\n%s is lost. These ranges %s:", size.Format(s.LostBytes), fate)
	}
	for _, r := range s.Lost {
		fmt.Fprintf(&b, "\n  offset %d, length %d", r.Offset, r.Length)
	}
	return b.String()
}
