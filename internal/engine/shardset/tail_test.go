package shardset

import "testing"

func TestDecidingWhereTheLogEnds(t *testing.T) {
	const start, end = 10, 20
	for name, c := range map[string]struct {
		tailEvidence
		want tailDecision
	}{
		"nothing past the listed length":          {tailEvidence{start, start, unanswered, []int64{start}, 5}, keepLast},
		"only a short member says so":             {tailEvidence{start, start, unanswered, []int64{0}, 5}, endInDoubt},
		"every member has the last stripe":        {tailEvidence{start, end, unanswered, []int64{end, end, end}, 0}, keepLast},
		"every member has it, past decoding":      {tailEvidence{start, end, unreadable, []int64{end, end, end}, 0}, keepLast},
		"a member is away and it can be read":     {tailEvidence{start, end, readable, []int64{end, end}, 1}, keepLast},
		"a member is away and it cannot":          {tailEvidence{start, end, unreadable, []int64{end, end}, 1}, lastInDoubt},
		"a member lacks it and it can be read":    {tailEvidence{start, end, readable, []int64{start, end, end}, 0}, keepLast},
		"two lack a first stripe that can":        {tailEvidence{0, end, readable, []int64{0, 0, end}, 0}, keepLast},
		"a member lacks it and it cannot":         {tailEvidence{start, end, unreadable, []int64{start, end, end}, 0}, dropLast},
		"a member lacks it and the rest are mute": {tailEvidence{start, end, unanswered, []int64{start, end, end}, 0}, askAgain},
		"a member lacks an earlier stripe":        {tailEvidence{start, end, unreadable, []int64{0, end, end}, 0}, lastInDoubt},
		"and the last can be read":                {tailEvidence{start, end, readable, []int64{0, end, end}, 0}, keepLast},
		"and no other member is in sight":         {tailEvidence{start, end, readable, []int64{0}, 2}, endInDoubt},
		"no member is sure of its length":         {tailEvidence{start, end, readable, nil, 3}, endInDoubt},
	} {
		if got := c.decide(); got != c.want {
			t.Errorf("%s: got decision %d, want %d", name, got, c.want)
		}
	}
}
