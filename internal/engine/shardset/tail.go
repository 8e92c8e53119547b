package shardset

import "slices"

// A legibility is what came of trying to read the last stripe in sight.
type legibility int

const (
	// unanswered: errors or silence left it open.
	unanswered legibility = iota
	readable
	// unreadable: the shards in sight lack it or hold it damaged, and have said so.
	unreadable
)

// tailEvidence is what the shards have said of the tail. It holds answers only: an error adds nothing to it.
type tailEvidence struct {
	// The last stripe that any shard has is [start, end). If none goes past the listed length, both are that length.
	start, end int64
	last       legibility
	// members is the length of the tail on each member of the write set that voted and is sure of its length.
	members []int64
	// absent is how many other members there are.
	absent int
}

// A tailDecision says where the log ends.
type tailDecision int

const (
	keepLast tailDecision = iota
	dropLast
	// askAgain: shards that have the last stripe did not answer. Not even a person can decide until they do.
	askAgain
	// lastInDoubt: the last stripe cannot be read, and may have been acknowledged.
	lastInDoubt
	// endInDoubt: more may have been acknowledged than any shard in sight has.
	endInDoubt
)

// decide rests on the writer having one stripe in flight, which it acknowledges once every member has it.
//
// So a stripe that another follows was acknowledged, and only the last is in question. A member that lacks an earlier
// one has lost data, and its word counts for nothing. Any other member shows that nothing was acknowledged past
// the last stripe.
//
// A member that lacks just the last stripe may have lost it too, without a trace: a file vanishes, a mark rolls back.
// So it cannot veto a stripe that can be read, and need not, since a write that was never acknowledged may survive.
// It is believed only if the stripe cannot be read. Had that been acknowledged, each shard that cannot supply it would
// be lost or behind, which is more than n-k. And it must be believed then, or a crash in mid-write would stop the volume.
func (e tailEvidence) decide() tailDecision {
	vouched, denied := slices.Contains(e.members, e.end), e.start < e.end && slices.Contains(e.members, e.start)
	unanimous := e.absent == 0 && !slices.ContainsFunc(e.members, func(length int64) bool { return length != e.end })
	switch {
	case vouched && (e.start == e.end || unanimous):
		return keepLast
	case e.start < e.end && e.last == unanswered:
		return askAgain
	case !vouched && !denied:
		return endInDoubt
	case e.last == readable:
		return keepLast
	case denied:
		return dropLast
	}
	return lastInDoubt
}
