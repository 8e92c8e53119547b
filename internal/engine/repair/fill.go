package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// batchBytes bounds all n blocks of a batch together, unless one stripe is larger.
	batchBytes = 8 << 20
	// batchesInFlight keeps the network busy while a batch is rebuilt and another is stored.
	batchesInFlight = 3
)

// A job is one batch on its way from the helpers to the targets.
type job struct {
	segment shardset.Segment
	stripes []*stripeWork
	err     error
	ready   chan struct{}
}

// fill extends the targets' segments to the listed lengths. A segment that cannot be rebuilt does not hold up the rest.
func (r *repairer) fill(ctx context.Context, shards shardset.Mask, manifest shardset.Manifest) error {
	// Only a look that is later than the manifest shows who lacks what it lists.
	view := r.group.Look(ctx, shards, shardset.Inventory)
	if err := r.check(view); err != nil {
		return err
	}
	r.report.TotalBytes = r.report.RebuiltBytes
	for i := range r.targets.Each() {
		r.report.TotalBytes += manifest.Missing(view.Shards[i].State)
	}
	r.showProgress()

	fetching, stop := context.WithCancel(ctx)
	jobs := make(chan *job, batchesInFlight-2)
	go r.startJobs(fetching, view, manifest, jobs)
	defer func() {
		stop()
		for job := range jobs {
			<-job.ready
		}
	}()

	var (
		skipped shardset.Segment
		failed  int
		first   error
	)
	for job := range jobs {
		<-job.ready
		if job.segment == skipped {
			continue
		}
		if err := r.store(ctx, job); err != nil {
			return err
		}
		if job.err == nil {
			continue
		}
		skipped = job.segment
		// The cleaner may have dropped the segment since, and then nobody needs it.
		if job.err = r.group.Explain(ctx, job.err, job.segment); errors.Is(job.err, shardset.ErrDropped) {
			continue
		}
		if !errors.Is(job.err, shardset.ErrLost) && r.group.Responsive().Count() < r.group.K {
			return job.err
		}
		failed, first = failed+1, cmp.Or(first, job.err)
	}
	if errors.Is(first, shardset.ErrLost) {
		return fmt.Errorf("%d segments cannot be rebuilt, and only accepting the loss clears them: %w", failed, first)
	}
	return cmp.Or(first, context.Cause(ctx))
}

// startJobs sends each batch as its rebuilding starts, in the order that they must be stored.
func (r *repairer) startJobs(ctx context.Context, view shardset.View, manifest shardset.Manifest, jobs chan<- *job) {
	defer close(jobs)
	g := r.group
	for _, segment := range manifest.Segments {
		from := segment.Length
		for i := range r.targets.Each() {
			from = min(from, view.Shards[i].Holding(segment.ID).Length)
		}
		// These may be able to read more than they vouch for.
		uncertain := view.Where(func(s shardset.Shard) bool { return s.Holding(segment.ID).Uncertain })
		for stripes, err := range g.Batches(ctx, segment, from, batchBytes/int64(g.N)) {
			if ctx.Err() != nil {
				return
			}
			job := &job{segment: segment, err: err, ready: make(chan struct{})}
			for _, stripe := range stripes {
				holders := view.Holders(segment.ID, stripe.Layout().End(g.SubSymbols))
				job.stripes = append(job.stripes, &stripeWork{
					Stripe: stripe, blocks: make([][]byte, g.N), wanted: r.targets &^ holders,
					lacking: view.Answered() &^ holders &^ uncertain,
				})
			}
			go func() {
				defer close(job.ready)
				job.err = cmp.Or(job.err, r.rebuildBatch(ctx, segment.ID, job.stripes, uncertain))
			}()
			jobs <- job
		}
	}
}

// rebuildBatch falls back on what the targets themselves can still read.
func (r *repairer) rebuildBatch(ctx context.Context, segment shardserver.SegmentID, stripes []*stripeWork, uncertain shardset.Mask) error {
	err := r.rebuild(ctx, segment, stripes)
	if err == nil || r.targets&uncertain == 0 {
		return err
	}
	if err := r.copyFrom(ctx, r.group, segment, stripes); err != nil {
		return err
	}
	return r.rebuild(ctx, segment, stripes)
}

// store hands each target its blocks, up to the first stripe that was not rebuilt.
func (r *repairer) store(ctx context.Context, job *job) error {
	g := r.group
	records := make([][]shardserver.Record, g.N)
	var (
		receivers shardset.Mask
		done      Report
	)
	for _, s := range job.stripes {
		if !s.rebuilt() {
			break
		}
		for i := range s.wanted.Each() {
			records[i], receivers = append(records[i], shardserver.Record{Stripe: s.Stripe, Block: s.blocks[i]}), receivers|shardset.MaskOf(i)
			done.RebuiltBytes += s.Layout().End(g.SubSymbols) - s.Offset
		}
		done.ReedSolomonBytes += int64(g.K * g.SubSymbols * s.SubSymbolSize)
	}
	results := g.Each(ctx, receivers, nil, shardset.Deadline{Limit: shardset.SlowLimit}, func(ctx context.Context, i int, c shardserver.Client) error {
		return c.Fill(ctx, job.segment.ID, records[i]...)
	})
	r.tidy = r.tidy && !results.Has(shardserver.ErrDiskFull)
	if err := g.RequireAll(receivers, results, "a rebuilt block could not be stored"); err != nil {
		return err
	}
	r.report.RebuiltBytes += done.RebuiltBytes
	r.report.ReedSolomonBytes += done.ReedSolomonBytes
	r.showProgress()
	return nil
}

func (r *repairer) showProgress() {
	r.report.ReadBytes = r.readBytes.Load()
	if r.options.Progress != nil {
		r.options.Progress(r.report)
	}
}
