package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/nbd"
)

func snapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Take, list, delete and revert to snapshots",
		Long: fmt.Sprintf(`A snapshot is the volume as it once was. It copies nothing, and comes to cost the
pages that are changed afterwards. 'ecvolume export --snapshot' reads one.

A volume has at most %d. A name is up to %d letters, digits, '.', '_' and '-'.`, lineage.MaxSnapshots, lineage.MaxNameLength),
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("expected create, list, delete or revert") },
	}
	cmd.AddCommand(
		snapshotChange{verb: "create", served: true}.command("Take a snapshot", `Take a snapshot of every write that was acknowledged so far.

A volume's first snapshot needs all n shards. From then on, programs that do not
know snapshots cannot open the volume.`),
		snapshotListCommand(),
		snapshotChange{verb: "delete", served: true}.command("Delete a snapshot",
			`Delete a snapshot, and free the pages that only it has. This works on a full volume.
While a shard is away, they are freed only once the space is needed.`),
		snapshotChange{verb: "revert"}.command("Give the volume a snapshot's contents",
			`Give the volume a snapshot's contents. What it holds now is gone, unless another
snapshot has it. All snapshots stay, and so does the capacity.

It becomes the volume's writer and fences any other, so unmount the volume first.`),
	)
	return cmd
}

const maxGenerationFlag = "max-generation"

// A snapshotChange is one of the verbs that need the writer.
type snapshotChange struct {
	target
	output output
	verb   string
	// served means that a running server can be asked to do it.
	served bool
	socket string

	maxGeneration uint32
	keepGarbage   bool
	ifNeeded      bool
}

func (o snapshotChange) command(short, long string) *cobra.Command {
	cmd := &cobra.Command{
		Use: o.verb + " --shards A,B,… NAME", Short: short, Long: long,
		Example: "  ecvolume snapshot " + o.verb + " --shards $SHARDS --insecure monday",
		Args:    program.Arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return summarize(cmd, &o.output, func() (snapshotSummary, error) {
				return o.run(cmd, snapshotRequest{o.verb, args[0], o.timeout, o.ifNeeded})
			})
		},
	}
	o.addFlags(cmd)
	o.output.addFlags(cmd)
	cmd.Flags().Uint32Var(&o.maxGeneration, maxGenerationFlag, 0, "with --shards, fail rather than fence an attachment whose generation is above `N`")
	if o.verb != "create" {
		cmd.Flags().BoolVar(&o.keepGarbage, "no-reclaim", false, "end at once, and leave it to the next writer to free the space")
	}
	if o.served {
		cmd.Flags().BoolVar(&o.ifNeeded, "if-needed", false, "succeed if this was done already")
		cmd.Use = o.verb + " (--socket PATH | --shards A,B,…) NAME"
		cmd.Long += `

With --socket, the running 'ecvolume nbd' does it. With --shards, this becomes the
volume's writer and fences any other, so use that on a volume at rest.`
		cmd.Example = "  ecvolume snapshot " + o.verb + " --socket vol.sock monday\n" + cmd.Example
		cmd.Flags().StringVar(&o.socket, "socket", "", "`PATH` of the socket of the 'ecvolume nbd' that serves the volume")
	}
	return cmd
}

func (o *snapshotChange) run(cmd *cobra.Command, request snapshotRequest) (result snapshotSummary, err error) {
	switch err := lineage.CheckName(request.Name); {
	case err != nil:
		return result, err
	case o.served && (o.socket == "") == (len(o.lists) == 0 && o.listFile == ""):
		return result, errors.New("give either --socket, for a volume that is being served, or --shards")
	case o.socket == "":
		var options volume.Options
		if cmd.Flags().Changed(maxGenerationFlag) {
			options.MaxGeneration = &o.maxGeneration
		}
		return withShards(cmd, &o.target, func(ctx context.Context, c *connection) (snapshotSummary, error) {
			return request.atRest(ctx, c, options, o.verb != "create" && !o.keepGarbage)
		})
	}
	encoded, _ := json.Marshal(request) // strings always marshal
	reply, err := nbd.Command(cmd.Context(), o.socket, encoded)
	if err != nil {
		return result, err
	}
	result.verb = request.Verb
	return result, json.Unmarshal(reply, &result.Snapshot)
}

// A snapshotRequest also goes over a server's socket.
type snapshotRequest struct {
	Verb string `json:"snapshot"`
	Name string `json:"name"`
	// Timeout is kept by the server, so that a request does not take effect long after its client has given up.
	Timeout  time.Duration `json:"timeoutNanoseconds"`
	IfNeeded bool          `json:"ifNeeded,omitempty"`
}

func (r snapshotRequest) atRest(ctx context.Context, c *connection, options volume.Options, reclaim bool) (result snapshotSummary, err error) {
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return result, err
	}
	// A mistyped name must not fence the writer. That something was done already, only a writer can tell for sure.
	if err := r.check(health.Tree); err != nil && !r.wasDone(err) {
		return result, err
	}
	err = c.withVolume(ctx, options, func(v *volume.Volume) (err error) {
		if result, err = r.carryOut(ctx, v); err == nil && reclaim {
			if err := v.Reclaim(ctx); err != nil {
				return fmt.Errorf("that is done, but its space is left for the next writer to free: %w", err)
			}
		}
		result.SnapshotBytes = v.Stats().SnapshotBytes
		return err
	})
	return result, err
}

func (r snapshotRequest) wasDone(err error) bool {
	return r.IfNeeded && (errors.Is(err, volume.ErrSnapshotExists) || errors.Is(err, volume.ErrNoSnapshot))
}

func (r snapshotRequest) check(tree lineage.Tree) (err error) {
	if r.Verb == "create" {
		_, err = tree.With(lineage.Snapshot{Name: r.Name, ID: 1})
	} else {
		_, err = tree.Find(r.Name)
	}
	return err
}

func (r snapshotRequest) carryOut(ctx context.Context, v *volume.Volume) (result snapshotSummary, err error) {
	result.verb = r.Verb
	if image, err := v.At(r.Name); err == nil {
		result.Snapshot = summary.SnapshotOf(image.Snapshot)
	}
	switch r.Verb {
	case "create":
		var snapshot volume.Snapshot
		if snapshot, err = v.CreateSnapshot(ctx, r.Name); err == nil {
			result.Snapshot = summary.SnapshotOf(snapshot)
		}
	case "revert":
		err = v.Revert(ctx, r.Name)
	default:
		err = v.DeleteSnapshot(ctx, r.Name)
	}
	if err != nil && !r.wasDone(err) {
		return snapshotSummary{}, err
	}
	result.Name = r.Name
	return result, nil
}

// answerCommand is the server's side of --socket. It does not revert, since clients have the old contents cached.
func answerCommand(ctx context.Context, v *volume.Volume, encoded []byte) ([]byte, error) {
	var request snapshotRequest
	if json.Unmarshal(encoded, &request) != nil || request.Verb != "create" && request.Verb != "delete" {
		return nil, errors.New("the server does not know that command")
	}
	if request.Timeout > 0 {
		var cancel context.CancelFunc
		late := fmt.Errorf("the shards did not finish within %v, so 'ecvolume snapshot list' has to tell whether it took effect", request.Timeout)
		ctx, cancel = context.WithTimeoutCause(ctx, request.Timeout, late)
		defer cancel()
	}
	result, err := request.carryOut(ctx, v)
	if err != nil {
		return nil, err
	}
	return json.Marshal(result)
}

type snapshotSummary struct {
	summary.Snapshot
	verb string
}

func (s snapshotSummary) String() string {
	done := map[string]string{"create": "Took", "delete": "Deleted", "revert": "Reverted to"}[s.verb]
	return fmt.Sprintf("%s the snapshot %s.", done, s.Name)
}
