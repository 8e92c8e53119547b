// Package repair brings shards up to date and scrubs them, beside a live writer or without one.
//
// A shard holds a prefix of each segment, so rebuilding a blank disk, catching up after an absence and resuming
// an interrupted repair are one operation: extend the prefixes.
package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// Options says what to repair.
type Options struct {
	// Indexes are the shards to bring up to date. Each may be blank, behind, or half repaired.
	Indexes []int
	// Previous has the shards that a planned move replaces, at their indexes. They are copied from,
	// and keep counting until their replacements are nearly complete.
	Previous *shardset.Set
	// MaxBandwidth bounds the bytes read each second. Zero is no limit.
	MaxBandwidth int64
	// Patience is how long to go on without progress. Zero is for ever.
	Patience time.Duration
	// Progress is called after each step, never concurrently.
	Progress func(Report)
	Log      logr.Logger
}

// A Report is what a repair has done.
type Report struct {
	// RebuiltBytes is what was stored, of the TotalBytes known to be missing.
	RebuiltBytes int64 `json:"rebuiltBytes"`
	TotalBytes   int64 `json:"totalBytes"`
	// ReadBytes is the sub-symbols that helpers sent, and ReedSolomonBytes what k whole blocks would have been.
	ReadBytes        int64 `json:"readBytes"`
	ReedSolomonBytes int64 `json:"reedSolomonBytes"`
}

type repairer struct {
	rebuilder
	options Options
	targets shardset.Mask
	report  Report
	retry   shardset.Retry
	// copied is set once a planned move may admit its replacements.
	copied   bool
	lastPass int64
	// tidy is set while the targets hold no garbage that could keep blocks from fitting.
	tidy bool
}

// Run returns once the shards are admitted and current. It needs k other admitted shards.
func Run(ctx context.Context, set *shardset.Set, options Options) (Report, error) {
	r := &repairer{options: options, retry: shardset.Retry{Patience: options.Patience, Log: options.Log}, copied: options.Previous == nil}
	if len(options.Indexes) == 0 {
		return r.report, errors.New("no shard to repair was given")
	}
	for _, i := range options.Indexes {
		if i < 0 || i >= set.Size() {
			return r.report, fmt.Errorf("there is no shard %d: indexes run from 0 to %d", i, set.Size()-1)
		}
	}
	r.targets = shardset.MaskOf(options.Indexes...)

	var view shardset.View
	err := r.retry.Do(ctx, func() (err error) {
		r.group, view, err = set.Identify(ctx, options.Log)
		return err
	})
	if err == nil && options.Previous != nil {
		r.previous, err = r.group.Elsewhere(options.Previous)
	}
	if err != nil {
		return r.report, err
	}
	r.limiter = newLimiter(options.MaxBandwidth)

	for lostBefore := false; ; {
		before := r.report.RebuiltBytes
		done, err := r.step(ctx, view)
		if done {
			return r.report, nil
		}
		if r.report.RebuiltBytes > before {
			r.retry.Progress()
		} else if err == nil {
			err = r.group.Unavailable(view.Reasons(), "the shards are not healthy yet")
		}
		// A loss is reported once a fresh look agrees, since another repair may have supplied helpers meanwhile.
		lost := errors.Is(err, shardset.ErrLost)
		if lost && !lostBefore {
			err = nil
		}
		if lostBefore = lost; err != nil {
			if err := r.retry.Wait(ctx, err); err != nil {
				return r.report, err
			}
		}
		view = r.group.Gather(ctx, r.group.Prompt()|r.targets, r.group.K+1, shardset.Inventory)
	}
}

// step does what one look at the shards calls for. A live writer moves on meanwhile, so only the next look
// can say whether it was enough.
func (r *repairer) step(ctx context.Context, view shardset.View) (done bool, err error) {
	g := r.group
	if err := r.check(view); err != nil {
		return false, err
	}
	if r.previous != nil {
		// An outgoing shard that was silent is avoided until it answers.
		r.previous.Look(ctx, r.previous.Addressed(), shardset.Brief)
	}
	if err := g.Join(ctx, view, r.targets); err != nil {
		return false, err
	}
	manifest, err := view.Manifest(view.Voters())
	if err != nil {
		return false, err
	}
	lags := make([]shardset.Lag, g.N)
	for i := range r.targets.Each() {
		lags[i] = view.Lag(i, view)
	}
	switch {
	case !slices.ContainsFunc(lags, func(lag shardset.Lag) bool { return lag != shardset.Lag{} }):
		return true, nil
	case !r.copied:
		return false, r.copyAhead(ctx, view)
	case !r.tidy || slices.ContainsFunc(lags, func(lag shardset.Lag) bool { return lag.Unsettled }):
		settled, err := g.Admit(ctx, view, r.targets, r.quorum())
		if err != nil {
			return false, err
		}
		manifest = settled.Manifest
		r.tidy = settled.Overtaken || g.Collect(ctx, r.targets, view.Promised.Epoch, manifest).OK() == r.targets
	}
	return false, r.fill(ctx, view.Answered(), manifest)
}

// closeEnough is how little a planned move may have left to copy when it admits its replacements.
const closeEnough = 1 << 20

// copyAhead is one pass of a planned move, over all that is written so far. Beside a live writer passes
// repeat until one is short, or they no longer gain on it.
func (r *repairer) copyAhead(ctx context.Context, view shardset.View) error {
	settled, err := r.group.Observe(ctx, view, r.quorum())
	if err != nil {
		return err
	}
	// A snapshot decides nothing, so it may delete only where nothing counts. Epoch 0 is refused by a shard
	// that has been admitted, however recently.
	r.group.Collect(ctx, r.targets, 0, settled.Manifest)
	before := r.report.RebuiltBytes
	if err := r.fill(ctx, view.Answered(), settled.Manifest); err != nil {
		return err
	}
	pass := r.report.RebuiltBytes - before
	r.copied, r.lastPass = pass == 0 || r.lastPass > 0 && (pass <= closeEnough || pass > r.lastPass/4*3), pass
	return nil
}

func (r *repairer) quorum() shardset.Quorum {
	return shardset.Quorum{Size: r.group.K, Purpose: "a repair"}
}

// check refuses, before anything is changed, a repair that cannot succeed as things stand.
func (r *repairer) check(view shardset.View) error {
	if err := r.group.CheckTargets(view, r.targets); err != nil {
		return err
	}
	reasons := view.Reasons()
	usable := view.Where(func(s shardset.Shard) bool { return !s.Failed })
	if r.targets&^usable != 0 {
		return r.group.RequireAll(r.targets&^usable, reasons, "a shard to repair cannot be written")
	}
	return r.group.Require(view.Writable(), r.quorum(), reasons)
}
