package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/nbd"
)

type growOptions struct {
	target
	output   output
	socket   string
	capacity size.Flag
}

func growCommand() *cobra.Command {
	var o growOptions
	cmd := &cobra.Command{
		Use:   "grow (--socket PATH | --shards A,B,…) --capacity SIZE",
		Short: "Raise the volume's capacity",
		Long: `Raise the volume's capacity. It warns of each shard whose disk is too small for that.

With --socket, the running 'ecvolume nbd' grows the volume without a pause. Its
clients learn the new size when they next connect. With --shards, grow becomes
the volume's writer and fences any other, so use that on a volume at rest.`,
		Example: `  ecvolume grow --socket vol.sock --capacity 20Gi
  ecvolume grow --shards $SHARDS --insecure --capacity 20Gi`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return summarize(cmd, &o.output, func() (growSummary, error) { return o.run(cmd) })
		},
	}
	o.addFlags(cmd)
	o.output.addFlags(cmd)
	cmd.Flags().StringVar(&o.socket, "socket", "", "`PATH` of the socket of the 'ecvolume nbd' that serves the volume")
	cmd.Flags().Var(&o.capacity, "capacity", "the new size, at most 16Ti")
	program.Require(cmd, "capacity")
	return cmd
}

type growSummary struct {
	CapacityBytes int64 `json:"capacityBytes,omitempty"`
	diskSummary
}

func (s growSummary) String() string {
	return fmt.Sprintf("The volume holds %s.", size.Format(s.CapacityBytes))
}

func (o *growOptions) run(cmd *cobra.Command) (growSummary, error) {
	capacity, err := shardset.CheckCapacity(o.capacity.Bytes)
	var disks diskSummary
	switch {
	case err != nil:
	case (o.socket == "") == (len(o.lists) == 0 && o.listFile == ""):
		err = errors.New("give either --socket, for a volume that is being served, or --shards")
	case o.socket != "":
		var note []byte
		note, err = nbd.Grow(cmd.Context(), o.socket, capacity)
		_ = json.Unmarshal(note, &disks) // an older server sends none
	default:
		disks, err = withShards(cmd, &o.target, func(ctx context.Context, c *connection) (diskSummary, error) {
			if err := growAtRest(ctx, c, capacity); err != nil {
				return diskSummary{}, err
			}
			return c.judgeDisks(c.set.Survey(ctx)), nil
		})
	}
	if err != nil {
		return growSummary{}, err
	}
	disks.warn(cmd)
	return growSummary{capacity, disks}, nil
}

// growthNote is how a server tells 'grow --socket' about the disks, which that cannot see.
func (c *connection) growthNote(ctx context.Context) []byte {
	note, _ := json.Marshal(c.judgeDisks(c.set.Survey(ctx))) // numbers and strings always marshal
	return note
}

func growAtRest(ctx context.Context, c *connection, capacity int64) error {
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return err
	}
	if capacity < health.Capacity {
		return fmt.Errorf("the volume holds %s, and cannot shrink", size.Format(health.Capacity))
	}
	return c.withVolume(ctx, volume.Options{}, func(v *volume.Volume) error { return v.Grow(ctx, capacity) })
}
