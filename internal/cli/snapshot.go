package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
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

// A snapshotChange is one of the verbs that need the writer.
type snapshotChange struct {
	target
	output output
	verb   string
	// served means that a running server can be asked to do it.
	served bool
	socket string
}

func (o snapshotChange) command(short, long string) *cobra.Command {
	cmd := &cobra.Command{
		Use: o.verb + " --shards A,B,… NAME", Short: short, Long: long,
		Example: "  ecvolume snapshot " + o.verb + " --shards $SHARDS --insecure monday",
		Args:    program.Arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return summarize(cmd, &o.output, func() (snapshotSummary, error) { return o.run(cmd, snapshotRequest{o.verb, args[0], o.timeout}) })
		},
	}
	o.addFlags(cmd)
	o.output.addFlags(cmd)
	if o.served {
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
		return withShards(cmd, &o.target, request.atRest)
	}
	encoded, _ := json.Marshal(request) // strings always marshal
	reply, err := nbd.Command(cmd.Context(), o.socket, encoded)
	if err != nil {
		return result, err
	}
	result.verb = request.Verb
	return result, json.Unmarshal(reply, &result.snapshotEntry)
}

// A snapshotRequest also goes over a server's socket.
type snapshotRequest struct {
	Verb string `json:"snapshot"`
	Name string `json:"name"`
	// Timeout is kept by the server, so that a request does not take effect long after its client has given up.
	Timeout time.Duration `json:"timeoutNanoseconds"`
}

func (r snapshotRequest) atRest(ctx context.Context, c *connection) (result snapshotSummary, err error) {
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return result, err
	}
	// A mistyped name must not fence the writer.
	if err := r.check(health.Tree); err != nil {
		return result, err
	}
	err = c.withVolume(ctx, volume.Options{}, func(v *volume.Volume) (err error) {
		if result, err = r.carryOut(ctx, v); err == nil && r.Verb != "create" {
			if err := v.Reclaim(ctx); err != nil {
				return fmt.Errorf("that is done, but its space is left for the next writer to free: %w", err)
			}
		}
		return err
	})
	return result, err
}

func (r snapshotRequest) check(tree lineage.Tree) (err error) {
	if r.Verb == "create" {
		_, err = tree.With(lineage.Snapshot{Name: r.Name, ID: 1})
	} else {
		_, err = tree.Find(r.Name)
	}
	return err
}

func (r snapshotRequest) carryOut(ctx context.Context, v *volume.Volume) (snapshotSummary, error) {
	if r.Verb == "create" {
		snapshot, err := v.CreateSnapshot(ctx, r.Name)
		if err != nil {
			return snapshotSummary{}, err
		}
		return snapshotSummary{entryOf(snapshot), r.Verb}, nil
	}
	image, err := v.At(r.Name)
	if err != nil {
		return snapshotSummary{}, err
	}
	change := v.DeleteSnapshot
	if r.Verb == "revert" {
		change = v.Revert
	}
	if err := change(ctx, r.Name); err != nil {
		return snapshotSummary{}, err
	}
	return snapshotSummary{entryOf(image.Snapshot), r.Verb}, nil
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

type snapshotEntry struct {
	Name          string    `json:"name,omitempty"`
	Created       time.Time `json:"created,omitzero"`
	CapacityBytes int64     `json:"capacityBytes,omitempty"`
}

func entryOf(s volume.Snapshot) snapshotEntry { return snapshotEntry{s.Name, s.Created, s.Capacity} }

type snapshotSummary struct {
	snapshotEntry
	verb string
}

func (s snapshotSummary) String() string {
	done := map[string]string{"create": "Took", "delete": "Deleted", "revert": "Reverted to"}[s.verb]
	return fmt.Sprintf("%s the snapshot %s.", done, s.Name)
}

func snapshotListCommand() *cobra.Command {
	return shardVerb(&cobra.Command{
		Use:   "list --shards A,B,…",
		Short: "List the snapshots",
		Long: `List the snapshots, the oldest first, and say how much data only they hold.
Any k healthy shards are enough. It changes nothing and fences nobody.`,
		Example: "  ecvolume snapshot list --shards $SHARDS --insecure",
		Args:    cobra.NoArgs,
	}, listSnapshots)
}

func listSnapshots(ctx context.Context, c *connection, _ []string) (list snapshotList, err error) {
	if _, err := c.survey(ctx, toRead); err != nil {
		return list, err
	}
	err = c.withVolume(ctx, volume.Options{ReadOnly: true}, func(v *volume.Volume) error {
		list = snapshotList{[]snapshotEntry{}, v.Stats().SnapshotBytes}
		for _, snapshot := range v.Snapshots() {
			list.Snapshots = append(list.Snapshots, entryOf(snapshot))
		}
		return nil
	})
	return list, err
}

type snapshotList struct {
	Snapshots     []snapshotEntry `json:"snapshots"`
	SnapshotBytes int64           `json:"snapshotBytes"`
}

func (l snapshotList) String() string {
	if len(l.Snapshots) == 0 {
		return "The volume has no snapshots."
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tCREATED\tCAPACITY")
	for _, s := range l.Snapshots {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\n", s.Name, s.Created.Format(time.RFC3339), size.Format(s.CapacityBytes))
	}
	_ = table.Flush() // a Builder takes every write
	return fmt.Sprintf("%sThey hold %s that the volume no longer has.", &text, size.Format(l.SnapshotBytes))
}
