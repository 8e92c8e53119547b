package plugin

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
)

type recoverOptions struct {
	*cluster
	accepted, dryRun bool
	maxLoss          size.Flag
	output           format
}

func recoverCommand(c *cluster) *cobra.Command {
	o := recoverOptions{cluster: c}
	cmd := &cobra.Command{
		Use:   "recover VOLUME",
		Short: "Give up what cannot be read, so that the rest can be used again",
		Long: `Give up, for good, the shards that are not Healthy or Behind, and what the others
cannot supply. It is the last resort when fewer than k shards are healthy, or a repair
or scrub fails on damage. Stop the volume's pods first.

It reads all the data once in a temporary pod, shows what would be lost, and asks you
to type the volume's name. The operator then gives those shards blank disks, and
refuses to lose more than was shown. Afterwards the lost ranges give errors until they
are written again. A disk that is found later cannot undo this, so first keep
a copy with 'kubectl ecvolume export --accept-loss'.

The request outlasts this command, and running it again follows the same request.
It needs the same rights as import, and to patch the ECVolume.`,
		Example: `  kubectl ecvolume recover data
  kubectl ecvolume recover data --dry-run --output json
  kubectl ecvolume recover data --accept-loss --max-loss 64Mi`,
		Args:              program.Arguments("VOLUME"),
		ValidArgsFunction: c.completeVolume,
		RunE:              o.run,
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.accepted, "accept-loss", false, "do not ask; needed where there is no terminal")
	flags.BoolVar(&o.dryRun, "dry-run", false, "show what would be lost, and change nothing")
	flags.Var(&o.maxLoss, "max-loss", "refuse if more than this would be lost (default no limit)")
	o.output.addFlag(cmd)
	return cmd
}

func (o *recoverOptions) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	volume, err := o.volume(ctx, args[0])
	if err != nil {
		return err
	}
	if id := openRequest(volume); id != "" && !o.dryRun {
		cmd.PrintErrf("A recovery of %s has been asked for already.\n", volume.Name)
		return o.await(cmd, volume, id)
	}
	givenUp, err := o.check(ctx, volume)
	if err != nil {
		return err
	}
	if !o.dryRun && !o.accepted && !isTerminal(cmd.InOrStdin()) {
		return errors.New("there is no terminal to ask on: see the loss with --dry-run, and add --accept-loss if you mean it")
	}
	cmd.PrintErrf("Reading volume %s to find what is lost.\n", volume.Name)
	preview, err := o.previewRecovery(ctx, volume, givenUp)
	if err != nil {
		return err
	}
	if o.dryRun {
		return errors.Join(show(cmd, o.output, preview, preview.String()), o.checkLimit(preview))
	}
	cmd.PrintErr("\n", preview)
	if err := o.checkLimit(preview); err != nil {
		return err
	}
	if !o.accepted {
		if err := confirm(cmd, volume.Name); err != nil {
			return err
		}
	}
	volume, id, err := o.request(ctx, volume, preview)
	if err != nil {
		return err
	}
	return o.await(cmd, volume, id)
}

// check refuses a volume that cannot or need not be recovered, and returns the shards to give up.
func (o *recoverOptions) check(ctx context.Context, volume *v1alpha1.ECVolume) ([]v1alpha1.ShardStatus, error) {
	if err := requireFormatted(volume); err != nil {
		return nil, err
	}
	givenUp, err := shardsToGiveUp(volume)
	if err != nil || o.dryRun {
		return givenUp, err
	}
	return givenUp, o.requireIdle(ctx, volume)
}

func (o *recoverOptions) checkLimit(preview recoveryPreview) error {
	if o.maxLoss.Given {
		return preview.Within(o.maxLoss.Bytes)
	}
	return nil
}

func isTerminal(input io.Reader) bool {
	file, ok := input.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func confirm(cmd *cobra.Command, name string) error {
	cmd.PrintErrf("\nThis cannot be undone. To go on, type the volume's name, %s: ", name)
	answer, err := program.Interruptible(cmd.Context(), func() (string, error) { return bufio.NewReader(cmd.InOrStdin()).ReadString('\n') })
	if err != nil || strings.TrimSpace(answer) != name {
		return errors.New("that was not confirmed, so nothing was changed")
	}
	return nil
}

// request records the consent, unless the volume is no longer as it was shown. Reading and asking can take hours.
func (o *recoverOptions) request(ctx context.Context, shown *v1alpha1.ECVolume, preview recoveryPreview) (_ *v1alpha1.ECVolume, id string, err error) {
	volume, err := o.volume(ctx, shown.Name)
	if err != nil {
		return nil, "", err
	}
	givenUp, err := o.check(ctx, volume)
	if err != nil {
		return nil, "", err
	}
	if volume.UID != shown.UID || openRequest(volume) != "" || !slices.Equal(disksOf(givenUp), disksOf(preview.GivenUp)) {
		return nil, "", fmt.Errorf("volume %s has changed meanwhile, so nothing was asked for: run this again", volume.Name)
	}
	request := v1alpha1.RecoveryRequest{UID: volume.UID, ID: rand.Text(), Disks: disksOf(givenUp), MaxLossBytes: preview.Most()}
	return volume, request.ID, o.annotate(ctx, volume, v1alpha1.RecoverAnnotation, request.String())
}

// openRequest returns the id of a request that the operator has not answered, or "".
func openRequest(volume *v1alpha1.ECVolume) string {
	request, err := v1alpha1.ParseRecoveryRequest(volume.Annotations[v1alpha1.RecoverAnnotation])
	if last := volume.Status.LastRecovery; err != nil || request.UID != volume.UID || last != nil && last.Request == request.ID {
		return ""
	}
	return request.ID
}

// await follows a request to its end, and says what the operator waits for.
func (o *recoverOptions) await(cmd *cobra.Command, volume *v1alpha1.ECVolume, id string) error {
	var (
		ended *v1alpha1.RecoveryStatus
		said  string
	)
	err := o.follow(cmd.Context(), volume, func(volume *v1alpha1.ECVolume) (bool, error) {
		if last := volume.Status.LastRecovery; last != nil && last.Request == id {
			ended = last
		}
		if ended != nil || openRequest(volume) != id {
			return true, nil
		}
		if waiting := waitingFor(&volume.Status); waiting != said {
			said = waiting
			cmd.PrintErrln(waiting)
		}
		return false, nil
	})
	switch {
	case err != nil:
		return fmt.Errorf("%w; the request stands: run this again to follow it, or withdraw it with 'kubectl annotate -n %s ecvolume %s %s-'",
			err, volume.Namespace, volume.Name, v1alpha1.RecoverAnnotation)
	case ended == nil:
		return errors.New("the request was withdrawn or replaced: see 'kubectl ecvolume status' for what had been done by then")
	case ended.Error != "":
		return fmt.Errorf("the recovery failed: %s", ended.Error)
	}
	return show(cmd, o.output, ended, fmt.Sprintf("Recovered %s: %s\nThe operator now repairs its shards. Check its file system before you rely on it.\n",
		volume.Name, recoveryOutcome(ended)))
}

func waitingFor(status *v1alpha1.ECVolumeStatus) string {
	for _, kind := range []string{v1alpha1.ConditionProvisioned, v1alpha1.ConditionRedundant} {
		// TooFewShards is what the volume said before the request, and would only mislead now.
		if c := meta.FindStatusCondition(status.Conditions, kind); c != nil && c.Status == metav1.ConditionFalse && c.Reason != "TooFewShards" {
			return c.Message
		}
	}
	return "Waiting for the operator."
}
