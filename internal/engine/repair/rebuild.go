package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A rebuilder computes blocks from what other shards send. It is safe for concurrent use.
type rebuilder struct {
	group     *shardset.Group
	previous  *shardset.Group // nil unless this is a planned move
	limiter   *rate.Limiter
	readBytes atomic.Int64
}

// A stripeWork is the blocks wanted of one stripe.
type stripeWork struct {
	shardserver.Stripe
	wanted shardset.Mask
	// lacking have no intact block. away did not answer.
	lacking, away shardset.Mask
	// damaged said so when they were read. They are lacking or wanted, but may have intact pieces.
	damaged shardset.Mask
	// blocks is by index. Those in have match the writer's checksums.
	blocks [][]byte
	have   shardset.Mask
}

func (s *stripeWork) rebuilt() bool { return s.wanted&^s.have == 0 }

// accept keeps a block if it is exactly what the writer made.
func (s *stripeWork) accept(index int, block []byte) {
	if shardserver.Checksum(block) == s.Checksums[index] {
		s.blocks[index], s.have = block, s.have|shardset.MaskOf(index)
	}
}

func (s *stripeWork) noteDamage(index int, err error) {
	if errors.Is(err, shardserver.ErrDamaged) {
		s.damaged |= shardset.MaskOf(index)
	}
}

// gone returns the blocks that no shard can send, and that are not at hand either.
func (s *stripeWork) gone() shardset.Mask { return (s.wanted | s.lacking) &^ s.have }

// rebuild does as many of the stripes as it can, and returns the error of the first that it cannot.
func (b *rebuilder) rebuild(ctx context.Context, segment shardserver.SegmentID, stripes []*stripeWork) error {
	g := b.group
	for _, s := range stripes {
		if s.SubSymbolSize == 0 {
			s.have = s.wanted
		}
	}
	if b.previous != nil {
		if err := b.copyFrom(ctx, b.previous, segment, stripes); err != nil {
			return err
		}
	}
	reasons := make(shardset.Results, g.N)
	for {
		// Each round plans around the helpers that the last one found wanting.
		byLost := map[shardset.Mask][]*stripeWork{}
		for _, s := range stripes {
			if lost, ok := b.lostBlocks(s); ok && !s.rebuilt() {
				byLost[lost] = append(byLost[lost], s)
			}
		}
		if len(byLost) == 0 {
			break
		}
		for _, lost := range slices.Sorted(maps.Keys(byLost)) {
			if err := b.rebuildAlike(ctx, segment, byLost[lost], lost, reasons); err != nil {
				return err
			}
		}
	}
	var first error
	for _, s := range stripes {
		if s.rebuilt() {
			continue
		}
		if err := b.rebuildByColumns(ctx, segment, s, reasons); err != nil {
			first = cmp.Or(first, err)
			// The shards that kept this stripe waiting would do the same to each of the others.
			if !errors.Is(err, shardset.ErrLost) {
				break
			}
		}
	}
	// An outgoing shard that did not answer may yet supply its block.
	if errors.Is(first, shardset.ErrLost) && b.previous != nil && b.previous.Responsive() != b.previous.Addressed() {
		return g.Unavailable(reasons, "rebuilding needs %d helpers, or the shard that is being replaced", g.K)
	}
	return first
}

// rebuildByColumns is for a stripe that has no k whole blocks. The intact pieces of damaged ones may make up for that.
func (b *rebuilder) rebuildByColumns(ctx context.Context, segment shardserver.SegmentID, s *stripeWork, reasons shardset.Results) error {
	g := b.group
	if absent := s.gone() &^ s.damaged; (absent | s.away).Count() > g.N-g.K {
		if g.Hopeless(absent) {
			return fmt.Errorf("%w: segment %v at %d", shardset.ErrLost, segment, s.Offset)
		}
		for i := range (s.lacking &^ s.wanted).Each() {
			reasons[i] = shardset.ErrLacksBlock
		}
		return g.Unavailable(reasons, "rebuilding needs %d helpers", g.K)
	}
	size := s.SubSymbolSize * g.SubSymbols
	for i := range (s.wanted &^ s.have).Each() {
		if err := pace(ctx, b.limiter, g.N*size); err != nil {
			return err
		}
		block := make([]byte, size)
		if err := shardset.Worst(g.Read(ctx, []shardset.Extent{{Segment: segment, Layout: s.Layout(), Offset: i * size, Into: block}})); err != nil {
			return err
		}
		b.readBytes.Add(int64(g.K * size))
		if s.accept(i, block); !s.have.Has(i) {
			return fmt.Errorf("segment %v at %d: %w", segment, s.Offset, errMismatch)
		}
	}
	return nil
}

var errMismatch = fmt.Errorf("%w: a rebuilt block does not match the writer's checksum; a scrub finds the helper at fault", shardset.ErrLost)

// lostBlocks returns the blocks to plan without, and whether enough are left. It avoids shards that have lately
// not answered, as far as it can.
func (b *rebuilder) lostBlocks(s *stripeWork) (shardset.Mask, bool) {
	g := b.group
	lost := s.gone() | s.away
	spare := g.N - g.K - lost.Count()
	lost |= (g.All() &^ g.Responsive() &^ lost).First(spare)
	return lost, spare >= 0
}

// rebuildAlike rebuilds stripes that share a plan, or notes in them which helper failed.
func (b *rebuilder) rebuildAlike(ctx context.Context, segment shardserver.SegmentID, stripes []*stripeWork, lost shardset.Mask, reasons shardset.Results) error {
	g := b.group
	plan, err := g.Code.PlanRepair(lost.Indexes()...)
	if err != nil {
		return err
	}
	wants := make([][]int, g.N)
	for i := range wants {
		wants[i] = plan.Reads(i)
	}
	fetched, err := b.fetch(ctx, g, segment, stripes, wants)
	if err != nil {
		return err
	}
	for j, s := range stripes {
		whole := true
		for i, err := range fetched[j].errs {
			if s.noteDamage(i, err); shardset.Definite(err) {
				s.lacking |= shardset.MaskOf(i)
			} else if err != nil {
				s.away, reasons[i] = s.away|shardset.MaskOf(i), err
			}
			whole = whole && err == nil
		}
		if whole {
			if err := b.compute(s, plan, lost, fetched[j].sent); err != nil {
				return fmt.Errorf("segment %v at %d: %w", segment, s.Offset, err)
			}
		}
		fetched[j].release()
	}
	return nil
}

func (b *rebuilder) compute(s *stripeWork, plan *mdscode.RepairPlan, lost shardset.Mask, sent [][]byte) error {
	rebuilt := make([][]byte, lost.Count())
	for j := range rebuilt {
		rebuilt[j] = make([]byte, s.SubSymbolSize*b.group.SubSymbols)
	}
	if err := plan.Repair(sent, rebuilt); err != nil {
		return err
	}
	for j, i := range lost.Indexes() {
		if s.wanted.Has(i) {
			s.accept(i, rebuilt[j])
		}
	}
	if !s.rebuilt() {
		return errMismatch
	}
	return nil
}

// copyFrom takes wanted blocks whole from shards that may have them. That is cheaper than any plan,
// and what it brings can help to rebuild the others.
func (b *rebuilder) copyFrom(ctx context.Context, source *shardset.Group, segment shardserver.SegmentID, stripes []*stripeWork) error {
	for i := range (source.Prompt() & source.Addressed()).Each() {
		wanting := slices.DeleteFunc(slices.Clone(stripes), func(s *stripeWork) bool { return !(s.wanted &^ s.have).Has(i) })
		wants := make([][]int, b.group.N)
		for x := range b.group.SubSymbols {
			wants[i] = append(wants[i], x)
		}
		fetched, err := b.fetch(ctx, source, segment, wanting, wants)
		if err != nil {
			return err
		}
		for j, s := range wanting {
			if s.noteDamage(i, fetched[j].errs[i]); fetched[j].errs[i] == nil {
				s.accept(i, fetched[j].sent[i])
			}
		}
	}
	return nil
}
