package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

type scrubOptions struct {
	cmd               *cobra.Command
	bandwidth         size.Flag
	stopAfter         time.Duration
	stateFile, resume string
	restart           bool
}

func scrubCommand() *cobra.Command {
	o := scrubOptions{cmd: &cobra.Command{
		Use:   "scrub --shards A,B,…",
		Short: "Verify every block, and mend the damaged ones",
		Long: `Verify every block against its checksums, and rebuild the damaged ones from the
other shards, while the volume stays in use. It fails if any damage is left, or
if a shard lacks blocks and needs a repair. Shards that do not answer are
skipped, and named in the summary. It runs at niceness 10.

A scrub that was interrupted or killed resumes when it is run again, and its
summary covers all of its legs. It saves its position every second, in
$XDG_STATE_HOME/ecvolume or else ~/.local/state/ecvolume. What was written after
it began is left to the next scrub.`,
		Example: `  ecvolume scrub --shards $SHARDS --insecure --max-bandwidth 100Mi
  ecvolume scrub --shards $SHARDS --insecure --stop-after 6h   # a part each night`,
	}}
	addBandwidthFlag(o.cmd, &o.bandwidth)
	flags := o.cmd.Flags()
	flags.DurationVar(&o.stopAfter, "stop-after", 0, "pause after this long, to be resumed later (default no limit)")
	flags.BoolVar(&o.restart, "restart", false, "start from the beginning, whatever position is saved")
	flags.StringVar(&o.stateFile, "state-file", "", "save the position in `FILE` instead; --state-file= saves none")
	flags.StringVar(&o.resume, "resume", "", "go on from the `JSON` summary of an unfinished scrub, whatever position is saved")
	o.cmd.MarkFlagsMutuallyExclusive("restart", "resume")
	return shardVerb(o.cmd, o.run)
}

func (o *scrubOptions) run(ctx context.Context, c *connection, _ []string) (summary scrubSummary, err error) {
	if o.stopAfter < 0 {
		return summary, errors.New("--stop-after is negative")
	}
	health, err := c.survey(ctx, toRead)
	if err != nil {
		return summary, err
	}
	state := &scrubState{path: o.stateFile, warnings: o.cmd.ErrOrStderr()}
	if !o.cmd.Flags().Changed("state-file") {
		state.useDefault(health.Volume)
	}
	earlier, err := o.earlierLeg(state, health)
	if err != nil {
		return summary, err
	}
	if earlier != nil {
		summary.ResumedBytes = earlier.CheckedBytes
	}
	if err := state.claim(earlier); err != nil {
		return summary, err
	}
	meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Scrubbing")
	defer meter.Close()
	summary.ScrubReport, err = repair.Scrub(ctx, c.set, repair.ScrubOptions{
		Resume: earlier, StopAfter: o.stopAfter, MaxBandwidth: o.bandwidth.Bytes, Patience: c.timeout, Log: c.log,
		Progress: func(r repair.ScrubReport) {
			meter.Update(r.CheckedBytes-summary.ResumedBytes, r.TotalBytes-summary.ResumedBytes)
			state.note(r)
		},
	})
	return summary, errors.Join(err, state.end(summary.ScrubReport))
}

// earlierLeg returns the report to go on from, or nil.
func (o *scrubOptions) earlierLeg(state *scrubState, volume shardset.Health) (*repair.ScrubReport, error) {
	saved, err := state.load(volume, o.restart || o.resume != "")
	if err != nil || o.resume == "" {
		return saved, err
	}
	given, err := parseScrubReport([]byte(o.resume), volume)
	if err != nil {
		return nil, fmt.Errorf("--resume: %w", err)
	}
	return given, nil
}

type scrubSummary struct {
	repair.ScrubReport
	// ResumedBytes is the part of CheckedBytes that earlier legs checked.
	ResumedBytes int64 `json:"resumedBytes,omitempty"`
}

func (s scrubSummary) String() string {
	text := fmt.Sprintf("Checked %s. Damaged blocks: %d found, %d mended.", size.Format(s.CheckedBytes), s.DamagedBlocks, s.MendedBlocks)
	if s.ResumedBytes > 0 {
		text += fmt.Sprintf("\nThis went on from an earlier run, which had checked %s of that.", size.Format(s.ResumedBytes))
	}
	if len(s.Skipped) > 0 {
		text += fmt.Sprintf("\nShards %v were not checked in full.", s.Skipped)
	}
	if s.Paused {
		text += fmt.Sprintf("\nPaused with %s left to check.", size.Format(s.TotalBytes-s.CheckedBytes))
	}
	return text
}
